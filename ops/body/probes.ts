// Steps of the operators that fit a correction to the exact output of a few queries, the probes.
import type { Value } from '../../builder/value.js';
import type { SharedValues } from '../definition.js';
import { forHeadsOf } from './algebra.js';
import { capped, groupLike, scaled, transposed, ungroup } from './attention.js';
import { kMeans } from './clustering.js';
import type { Live } from './padding.js';

/** Of one row for each query, `size` evenly spaced live ones. */
export function sample(rows: Value, live: Live, size: number): Value {
  return kMeans(live.queries.where(rows, 0), live.queries, size, 0).centres;
}

/** `sizes` is a column that says for how many tokens each key stands. */
export function logitsOf(queries: Value, keys: Value, sizes: Value, values: SharedValues): Value {
  const scores = capped(groupLike(scaled(queries, values), keys).matmul(transposed(keys)), values);
  return ungroup(scores.add(transposed(sizes.greater(0).where(sizes.apply('Log'), -Infinity))), queries);
}

/** weights · rows, where heads of `weights` may share one of `rows`. */
export const mix = (weights: Value, rows: Value): Value => ungroup(groupLike(weights, rows).matmul(rows), weights);

/** Exact attention to the live keys. K and V must be finite at the others. */
export function exactOutput(queries: Value, K: Value, V: Value, live: Live, values: SharedValues): Value {
  return mix(logitsOf(queries, K, live.keys.cast('float32'), values).softmax(), V);
}

/** To the range of the live values. */
export function clipped(output: Value, V: Value, live: Live): Value {
  const [least, greatest] = [live.keys.where(V, Infinity).min(2), live.keys.where(V, -Infinity).max(2)];
  return output.apply('Max', [forHeadsOf(output, least)]).apply('Min', [forHeadsOf(output, greatest)]);
}
