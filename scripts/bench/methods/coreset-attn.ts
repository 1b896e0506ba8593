import type { Row } from './method.js';

export const rows: Row[] = [{ settings: { mode: 'paper' }, growth: 'linear' }, { growth: 'linear' }];
