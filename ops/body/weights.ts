// Steps of the operators whose weights are not a softmax, in standard nodes.
import type { Value } from '../../builder/value.js';
import type { Inputs } from '../definition.js';
import { groupLike, positions, queryPositions, transposed, ungroup } from './attention.js';

/** Of each row of `x` with each row of the head of `y` that it reads. */
export const pairProducts = (x: Value, y: Value): Value => ungroup(groupLike(x, y).matmul(transposed(y)), x);

/** Puts `fill` at the pairs that the mask or causality rules out. */
export function hidePairs(pairs: Value, inputs: Inputs<Value>, causal: number, fill: number): Value {
  const live = inputs.mask?.where(pairs, fill) ?? pairs;
  return causal ? positions(inputs.K.dim(2), 3).greater(queryPositions(inputs)).where(fill, live) : live;
}

export const mixValues = (weights: Value, V: Value): Value => ungroup(groupLike(weights, V).matmul(V), weights);

export const squaredNorms = (x: Value): Value => x.mul(x).sum(3);
