import type { Row } from './method.js';

/** Keeps the projected coordinates at unit variance. */
const learned =
  (clusters = 0): Row['inputs'] =>
  ({ heads, channels }, normal) => {
    const drawn = normal([heads, 4, channels]);
    const projection = { ...drawn, data: Array.from(drawn.data, (x) => x / Math.sqrt(channels)) };
    return { projection, ...(clusters && { centroids: normal([heads, clusters, 4]) }) };
  };

export const rows: Row[] = [
  { growth: 'quadratic' },
  { settings: { causal: 1 }, growth: 'quadratic' },
  { settings: { predictor: 'distance', radius: 1, window: 31 }, inputs: learned(), growth: 'quadratic' },
  { settings: { predictor: 'quantize', window: 31 }, inputs: learned(), growth: 'quadratic' },
  { settings: { predictor: 'cluster', window: 31 }, inputs: learned(8), growth: 'quadratic' },
];
