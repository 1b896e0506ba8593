import type { Row } from './method.js';

export const rows: Row[] = [
  {
    note: 'rank 32',
    inputs: ({ heads, tokens }, normal) => ({
      query_factors: normal([heads, tokens, 32]),
      key_factors: normal([heads, tokens, 32]),
    }),
    growth: 'quadratic',
  },
];
