import type { Row } from './method.js';

export const rows: Row[] = [
  {
    note: '10 sources',
    inputs({ heads, tokens, channels }, normal) {
      const K = normal([1, tokens, 10, heads * channels]);
      return { Q: normal([1, 1, 1, heads * channels]), K, V: K };
    },
    growth: 'linear',
  },
];
