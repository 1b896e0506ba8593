import type { Row } from './method.js';

export const rows: Row[] = [0, 1].map((causal) => ({ settings: { causal }, growth: 'linear' }));
