import type { Row } from './method.js';

export const rows: Row[] = ['paper', 'joint'].map((form) => ({ settings: { form }, growth: 'quadratic' }));
