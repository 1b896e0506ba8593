import type { Row } from './method.js';

export const rows: Row[] = ['marginal', 'all'].map((scope) => ({
  settings: { scope },
  inputs: ({ channels }, normal) => ({ projection: normal([channels, channels]) }),
  growth: 'quadratic',
}));
