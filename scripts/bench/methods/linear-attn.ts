import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Row } from './method.js';

/** Logarithms of sigmoids, divided by 16 as in gated linear attention. */
const logGates = (x: Tensor): Tensor => ({
  ...x,
  data: Float32Array.from(x.data, (y) => -Math.log1p(Math.exp(y)) / 16),
});

export const rows: Row[] = [
  { note: 'no decay', growth: 'linear' },
  {
    note: 'a decay for each token',
    inputs: ({ heads, tokens }, normal) => ({ key_log_decay: logGates(normal([1, heads, tokens, 1])) }),
    growth: 'linear',
  },
  {
    note: 'a decay for each token and channel',
    inputs: ({ heads, tokens, channels }, normal) => ({
      key_log_decay: logGates(normal([1, heads, tokens, channels])),
    }),
    growth: 'linear',
  },
];
