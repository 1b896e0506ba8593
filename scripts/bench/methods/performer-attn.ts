import type { Row } from './method.js';

export const rows: Row[] = ['relu', 'cosine', 'positive'].flatMap((kind) =>
  [0, 1].map((causal): Row => ({ settings: { kind, causal }, growth: 'linear' })),
);
