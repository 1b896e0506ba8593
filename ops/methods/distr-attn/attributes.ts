import type { Tensor } from '../../../builder/onnx/tensor.js';
import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { Draws, seedAttribute } from '../../shared/random.js';

export const attributes = {
  group_size: int(2, [1, 64], 'Channels that are merged into one'),
  block: int(64, [1, 1024], 'Queries that share a grouping'),
  order: choice(['mean', 'hash'], "What channels are sorted by: their mean in the block, or the paper's sign hash"),
  merge: choice(['mean', 'first'], 'Which query channel stands for a group: their mean, or the first'),
  ...seedAttribute,
  ...paddingAttributes,
  ...sharedAttributes,
  causal: bandAttributes.causal,
};

export type DistrValues = ValuesOf<typeof attributes>;

export const hashBits = 16;

/** `[block, hashBits]` of ±1. The kernels make the same from the seed. */
export function projectionOf({ seed, block }: DistrValues): Tensor {
  const draws = new Draws(seed).tensor('uniform', [block, hashBits]);
  return { ...draws, data: Array.from(draws.data, (x) => (x > 0.5 ? 1 : -1)) };
}
