import type { Row } from './method.js';

export const rows: Row[] = [
  { settings: { mode: 'pure' }, growth: 'quadratic' },
  { settings: { mode: 'linear' }, growth: 'linear' },
];
