import type { Row } from './method.js';

export const rows: Row[] = [
  { settings: { mode: 'paper' }, growth: 'linear' },
  { settings: { mode: 'paper', causal: 1, leaf: 4096 }, growth: 'n log n' },
  { settings: { causal: 1 }, growth: 'n log n' },
];
