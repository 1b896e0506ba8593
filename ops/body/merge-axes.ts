import type { Value } from '../../builder/value.js';

/** Joins an axis of a 5-D tensor, which may be empty, with the next. */
export function mergeAxes(x: Value, axis: number): Value {
  const shape = x.shape();
  // Were the other sizes constants, ORT would put −1 for the product, which an empty tensor cannot resolve.
  return x.reshape([shape.slice(0, 0, axis), x.dim(axis).mul(x.dim(axis + 1)), shape.slice(0, axis + 2)]);
}
