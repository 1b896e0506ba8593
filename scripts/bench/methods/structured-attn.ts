import type { Row } from './method.js';

export const rows: Row[] = [
  { note: 'trained at this length', settings: ({ tokens }) => ({ causal: 1, length: tokens }), growth: 'quadratic' },
];
