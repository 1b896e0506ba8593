import type { Row } from './method.js';

export const rows: Row[] = [
  { growth: 'linear' },
  { settings: { causal: 1 }, growth: 'linear' },
  {
    note: 'bits = log₂ tokens',
    settings: ({ tokens }) => ({ bits: Math.round(Math.log2(tokens)) }),
    growth: 'n log n',
  },
];
