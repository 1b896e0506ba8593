import type { Tensor } from '../../../builder/onnx/tensor.js';
import { attributes, scalesOf } from '../../../ops/methods/cross-scale-attn/attributes.js';
import type { Row, Size } from './method.js';

/** The paper's schedule, stretched to have about so many keys. */
function scheduleFor({ tokens }: Size): string {
  const scales = scalesOf(attributes.scales.default);
  return scales.map(({ height }) => Math.max(1, Math.round(height * Math.sqrt(tokens / scales.at(-1)!.end)))).join();
}

function lastScale(size: Size, normal: (dims: number[]) => Tensor): Record<string, Tensor> {
  const { tokens, end } = scalesOf(scheduleFor(size)).at(-1)!;
  const [Q, K, V] = [tokens, end, end].map((count) => normal([1, size.heads, count, size.channels]));
  return { Q, K, V };
}

function state(size: Size, normal: (dims: number[]) => Tensor): Record<string, Tensor> {
  const { tokens, end } = scalesOf(scheduleFor(size))[attributes.dense_scales.default - 1];
  // Every fifth key, as `keep` is 0.2.
  const [groups, length] = [Math.ceil(tokens / attributes.group_size.default), Math.ceil(end / 5)];
  const data = Array.from({ length: size.heads * groups * length }, (_, at) => 5 * (at % length));
  return {
    past_lists: { type: 'int64', dims: [1, size.heads, groups, length], data },
    past_residual: normal([1, size.heads, tokens, size.channels]),
  };
}

export const rows: Row[] = [
  {
    note: 'CSLA, last scale',
    settings: (size) => ({ scales: scheduleFor(size) }),
    inputs: lastScale,
    growth: 'quadratic',
  },
  {
    note: 'CS⁴A, last scale',
    settings: (size) => ({ scales: scheduleFor(size), mode: 'cs4a' }),
    inputs: (size, normal) => ({ ...lastScale(size, normal), ...state(size, normal) }),
    growth: 'quadratic',
  },
];
