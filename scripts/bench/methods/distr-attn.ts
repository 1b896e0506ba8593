import type { Row } from './method.js';

export const rows: Row[] = [
  { settings: { order: 'hash', merge: 'first' }, growth: 'quadratic' },
  { settings: { block: 256 }, growth: 'quadratic' },
];
