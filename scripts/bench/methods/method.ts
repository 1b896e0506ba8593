import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Settings } from '../../../ops/core/attributes.js';

export interface Size {
  heads: number;
  tokens: number;
  channels: number;
}

/** A row of the benchmark. The file in this folder that is named after an operator exports its `rows`. */
export interface Row {
  /** What sets the row apart, if the settings do not say it. */
  note?: string;
  /** The paper's defaults, where the operator's own differ. With `causal: 1` the rival is causal too. */
  settings?: Settings | ((size: Size) => Settings);
  /** Further inputs, or others in place of Gaussian Q, K and V. `normal` draws a float32 tensor. */
  inputs?(size: Size, normal: (dims: number[]) => Tensor): Record<string, Tensor>;
  /** The paper's order of growth with the token count. */
  growth: 'linear' | 'n log n' | 'quadratic';
}
