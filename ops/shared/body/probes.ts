// Steps of the operators that fit a correction to the exact output of a few queries, the probes.
import type { Value } from '../../../builder/value.js';
import type { SharedValues } from '../../core/definition.js';
import { landmarkLogits } from './attention.js';
import { kMeans } from './clustering.js';
import type { Live } from './padding.js';
import { mixValues, ungroup } from './rows.js';
import { repeatHeads } from './tokens.js';

/** Of one row for each query, `size` evenly spaced live ones. */
export function sample(rows: Value, live: Live, size: number): Value {
  return kMeans(live.queries.where(rows, 0), live.queries, size, 0).centres;
}

/** The same as `landmarkLogits`, by query head. */
export function logitsOf(queries: Value, keys: Value, sizes: Value, values: SharedValues): Value {
  return ungroup(landmarkLogits(queries, keys, sizes, values), queries);
}

/** Exact attention to the live keys. K and V must be finite at the others. */
export function exactOutput(queries: Value, K: Value, V: Value, live: Live, values: SharedValues): Value {
  return mixValues(logitsOf(queries, K, live.keys.cast('float32'), values).softmax(), V);
}

/** To the range of the live values. */
export function clipped(output: Value, V: Value, live: Live): Value {
  const [least, greatest] = [live.keys.where(V, Infinity).min(2), live.keys.where(V, -Infinity).max(2)];
  return output.apply('Max', [repeatHeads(least, output)]).apply('Min', [repeatHeads(greatest, output)]);
}
