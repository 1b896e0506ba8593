import type { Row } from './method.js';

export const rows: Row[] = ['relu', 'cosine', 'positive'].flatMap((mode) =>
  [0, 1].map((causal): Row => ({ settings: { mode, causal }, growth: 'linear' })),
);
