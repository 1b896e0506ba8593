import type { Row } from './method.js';

export const rows: Row[] = [
  {
    note: 'log f = −0.1',
    inputs: ({ heads, tokens }) => ({
      log_gates: { type: 'float32', dims: [1, heads, tokens], data: Array(heads * tokens).fill(-0.1) },
    }),
    growth: 'linear',
  },
];
