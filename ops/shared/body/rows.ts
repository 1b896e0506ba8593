// Arithmetic on the rows of `[batch, heads, rows, channels]`, in standard nodes.
import type { Attributes } from '../../../builder/onnx/attribute-value.js';
import type { Value } from '../../../builder/value.js';

/** Swaps the last two axes. */
export const transposed = (x: Value, rank = 4): Value => x.transpose(...Array(rank - 2).keys(), rank - 1, rank - 2);

export const runningSums = (x: Value, axis: number, attributes: Attributes = {}): Value =>
  x.apply('CumSum', [x.builder.scalar(axis, 'int64')], attributes);

export const sumsBefore = (x: Value, axis: number): Value => runningSums(x, axis, { exclusive: 1 });

export const squaredNorms = (rows: Value): Value => rows.mul(rows).sum(3);
export const norms = (rows: Value): Value => squaredNorms(rows).apply('Sqrt');

/** A row that is shorter than `least` is divided by that. */
export const unitRows = (rows: Value, least: number): Value => rows.div(norms(rows).apply('Max', [least]));

/** `[batch, heads, rows, n]` as `[batch, heads of other, more rows, n]`, so that shared heads are not copied. */
export function groupLike(x: Value, other: Value): Value {
  return x.reshape([0, other.dim(1), x.dim(1).div(other.dim(1)).mul(x.dim(2)), 0]);
}

/** Undoes `groupLike`, for one row a query. */
export function ungroup(x: Value, Q: Value): Value {
  return x.reshape([0, Q.dim(1), Q.dim(2), 0]);
}

/** 0, 1, … along one axis of a 4-D tensor. */
export function positions(count: Value, axis: number): Value {
  return count.builder.range(count).unsqueeze(...[0, 1, 2, 3].filter((other) => other !== axis));
}

/** Of each row of `x` with each row of the head of `y` that it reads. */
export const pairProducts = (x: Value, y: Value): Value => ungroup(groupLike(x, y).matmul(transposed(y)), x);

/** weights · V, where heads of `weights` may share one of V. */
export const mixValues = (weights: Value, V: Value): Value => ungroup(groupLike(weights, V).matmul(V), weights);
