import type { Row } from './method.js';

const inputs: Row['inputs'] = ({ heads, tokens, channels }, normal) => {
  const logits = normal([1, heads, tokens, channels]);
  return { log_gates: { ...logits, data: Array.from(logits.data, (x) => -Math.log1p(Math.exp(-x))) } };
};

export const rows: Row[] = [
  { inputs, growth: 'quadratic' },
  { inputs, settings: { window: 256 }, growth: 'quadratic' },
];
