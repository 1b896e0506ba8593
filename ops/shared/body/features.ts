// Attention whose scores are products of features, so that the sums over keys can be taken before any query is seen.
import type { Value } from '../../../builder/value.js';
import { callWithState } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { LinearAttn } from '../../methods/linear-attn/index.js';
import { keyPadding } from './padding.js';
import { transposed } from './rows.js';
import { repeatHeads } from './tokens.js';

export interface FeatureSums {
  /** For each query, Σ score · value and Σ score. */
  values: Value;
  totals: Value;
  /** The next state of LinearAttn, if the inputs have one. */
  state: Value;
}

/**
 * Takes LinearAttn's inputs, with features as Q and K; a decay or state only if `causal`. `weights` are a factor on all
 * features of a key, `[batch, key heads, keys, 1]`.
 */
export function featureSums(inputs: Inputs<Value>, causal: number, weights?: Value): FeatureSums {
  const { Q, K, V, mask } = inputs;
  const b = Q.builder;
  // A column of ones sums the scores. Values are narrower than features, so they take the weights and the mask.
  const extended = b.concat([V, b.scalar(1).expand([V.dim(0), V.dim(1), V.dim(2), 1])], 3);
  const weighted = weights ? extended.mul(weights) : extended;
  const split = (sums: Value, state: Value): FeatureSums => ({
    values: sums.slice(3, 0, -1),
    totals: sums.slice(3, -1),
    state,
  });
  if (causal) {
    const { O, present_state } = callWithState(LinearAttn, { ...inputs, V: weighted });
    return split(O, present_state);
  }
  const live = mask ? weighted.mul(transposed(keyPadding(mask, K)).cast('float32')) : weighted;
  // Over no keys, ORT's MatMul fails on WebGPU, and may not give zeros on the CPU.
  const sums = b.branch(
    K.dim(2).greater(0),
    () => transposed(live).matmul(K),
    () => b.scalar(0).expand([live.dim(0), K.dim(1), live.dim(3), K.dim(3)]),
  );
  const state = repeatHeads(transposed(sums), Q);
  return split(Q.matmul(state), state);
}
