// Dense attention in standard nodes. Bodies avoid Loop, Scan and OneHot, which leave the GPU in browsers.
import type { Value } from '../../../builder/value.js';
import type { Inputs, SharedValues } from '../../core/definition.js';
import { groupLike, positions, transposed, ungroup } from './rows.js';

export function scaled(Q: Value, { scale }: { scale: number }): Value {
  return scale ? Q.mul(scale) : Q.div(Q.dim(3).cast('float32').apply('Sqrt'));
}

export function capped(products: Value, { softcap }: SharedValues): Value {
  return softcap ? products.div(softcap).apply('Tanh').mul(softcap) : products;
}

export const firstQueryPosition = ({ Q, K, offset }: Inputs<Value>): Value =>
  offset?.reshape([-1, 1, 1, 1]) ?? K.dim(2).sub(Q.dim(2));

/** The position of each query among the keys: `[batch or 1, 1, queries, 1]`. */
export const queryPositions = (inputs: Inputs<Value>): Value =>
  positions(inputs.Q.dim(2), 2).add(firstQueryPosition(inputs));

/** For weights that are not a softmax: puts `fill` at the pairs that the mask or causality rules out. */
export function hidePairs(pairs: Value, inputs: Inputs<Value>, causal: number, fill: number): Value {
  const live = inputs.mask?.where(pairs, fill) ?? pairs;
  return causal ? positions(inputs.K.dim(2), 3).greater(queryPositions(inputs)).where(fill, live) : live;
}

/** What the mask and the band allow together, or undefined if they rule nothing out. */
export function allowedKeys(inputs: Inputs<Value>, attributes: SharedValues): Value | undefined {
  const { causal, left_window: left = -1, right_window: right = -1 } = attributes;
  const [key, query] = [() => positions(inputs.K.dim(2), 3), () => queryPositions(inputs)];
  const conditions = inputs.mask ? [inputs.mask] : [];
  if (causal || right >= 0) conditions.push(key().less(query().add(causal ? 1 : right + 1)));
  if (left >= 0) conditions.push(key().greater(query().sub(left + 1)));
  return conditions.length ? conditions.reduce((all, next) => all.and(next)) : undefined;
}

/** 0 where allowed, and else `value`. ORT's Where takes several passes, and two temporaries of its result's size. */
export const penaltyOf = (allowed: Value, value: number): Value =>
  value > -Infinity ? allowed.not().cast('float32').mul(value) : allowed.where(0, value);

export function masked(
  scores: Value,
  allowed: Value | undefined,
  bias: Value | undefined,
  attributes: SharedValues,
): Value {
  const { mask_value, mask_mode } = attributes;
  const biased = (x: Value): Value => (bias ? x.add(bias) : x);
  if (!allowed) return biased(scores);
  if (mask_mode === 'add') return biased(scores.add(penaltyOf(allowed, mask_value)));
  return mask_mode === 'replace'
    ? biased(allowed.where(scores, mask_value))
    : allowed.where(biased(scores), mask_value);
}

/** Replaces the rows of the output whose logits are all −∞. Mask and bias show that, and are smaller than the logits. */
function fillEmptyRows(output: Value, inputs: Inputs<Value>, attributes: SharedValues): Value {
  const { K, bias } = inputs;
  const allowed = allowedKeys(inputs, attributes);
  if (!bias && !(allowed && attributes.mask_value === -Infinity)) return output;
  const noScores = K.builder.constant({ type: 'float32', dims: [1, 1, 1, 1], data: [0] });
  const isEmpty = masked(noScores, allowed, bias, attributes).max(3).equal(-Infinity);
  if (attributes.empty_rows === 'zero') return isEmpty.where(0, output);
  return output.add(isEmpty.and(K.dim(2).greater(0)).where(NaN, 0));
}

export function attentionLogits(inputs: Inputs<Value>, attributes: SharedValues): Value {
  const { Q, K, bias } = inputs;
  const scores = capped(ungroup(groupLike(scaled(Q, attributes), K).matmul(transposed(K)), Q), attributes);
  return masked(scores, allowedKeys(inputs, attributes), bias, attributes);
}

export function exactAttention(inputs: Inputs<Value>, attributes: SharedValues): Value {
  const { Q, V } = inputs;
  const logits = attentionLogits(inputs, attributes);
  const output = ungroup(groupLike(logits.softmax(), V).matmul(V), Q);
  return fillEmptyRows(output, inputs, attributes);
}

/** Keys that each stand for several, by key head: `[batch, key heads, landmarks, …]`. Size 0 leaves one out. */
export interface Landmarks {
  keys: Value;
  values: Value;
  sizes: Value;
}

export const logOfSizes = (sizes: Value): Value => sizes.greater(0).where(sizes.apply('Log'), -Infinity);

/** By key head, as `groupLike` gives. `sizes` is a column that says for how many tokens each key stands. */
export function landmarkLogits(Q: Value, keys: Value, sizes: Value, attributes: SharedValues): Value {
  const scores = capped(groupLike(scaled(Q, attributes), keys).matmul(transposed(keys)), attributes);
  return scores.add(transposed(logOfSizes(sizes)));
}

export function attendToLandmarks(Q: Value, { keys, values, sizes }: Landmarks, attributes: SharedValues): Value {
  return ungroup(landmarkLogits(Q, keys, sizes, attributes).softmax().matmul(values), Q);
}
