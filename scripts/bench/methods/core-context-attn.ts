import type { Row } from './method.js';

export const rows: Row[] = ['paper', 'joint'].map((mode) => ({ settings: { mode }, growth: 'quadratic' }));
