import type { Row } from './method.js';

export const rows: Row[] = [
  {
    inputs: ({ heads, tokens, channels }, normal) => ({
      K2: normal([1, heads, tokens, channels]),
      V2: normal([1, heads, tokens, channels]),
    }),
    growth: 'linear',
  },
];
