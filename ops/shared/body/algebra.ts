// Small dense algebra on `[batch, heads, rows, columns]`. ONNX has no solver, so these are fixed runs of products.
import type { Value } from '../../../builder/value.js';
import { oneHot } from './clustering.js';
import { positions, transposed } from './rows.js';

/** aᵀb */
export const moment = (a: Value, b: Value = a): Value => transposed(a).matmul(b);

export const squares = (x: Value): Value => x.mul(x).sum(2, 3);

const identityLike = (square: Value): Value => oneHot(positions(square.dim(3), 3), square.dim(3));

/** The mean of the live rows. Measuring from their greatest keeps a shared offset from costing precision. */
export function liveMean(rows: Value, live: Value): Value {
  const origin = live.where(rows, -Infinity).max(2);
  return origin.add(live.where(rows.sub(origin), 0).sum(2).div(live.cast('float32').sum(2)));
}

/** Improves an inverse, or a pseudoinverse, by steps of Z ← ¼ Z (13 − AZ (15 − AZ (7 − AZ))). */
function refine(a: Value, start: Value, steps: number): Value {
  const times = (n: number): Value => identityLike(a).mul(n);
  let z = start;
  for (let step = 0; step < steps; step++) {
    const az = a.matmul(z);
    z = z.matmul([15, 13].reduce((inner, n) => times(n).sub(az.matmul(inner)), times(7).sub(az))).mul(0.25);
  }
  return z;
}

const largestSum = (a: Value, axis: number): Value => a.apply('Abs').sum(axis).max(2, 3);

export function pseudoInverse(a: Value, steps: number): Value {
  return refine(a, transposed(a).div(largestSum(a, 2).mul(largestSum(a, 3)).apply('Max', [1e-12])), steps);
}

/**
 * (a + ridge · I)⁻¹ · right, for a positive semidefinite `a`. No eigenvalue of the sum may be more than `condition` times
 * smaller than its largest absolute row sum.
 */
export function solve(a: Value, ridge: Value, right: Value, condition: number): Value {
  const sum = a.add(identityLike(a).mul(ridge));
  // A step multiplies a small eigenvalue of AZ by 13/4, and three more take one near 1 to float32's precision.
  const steps = Math.ceil(Math.log(condition) / Math.log(3.25)) + 3;
  const inverse = refine(sum, identityLike(a).div(largestSum(sum, 3)), steps);
  // Large elements of the inverse cancel in this product. Solving again for the residual removes their rounding.
  const rough = inverse.matmul(right);
  return rough.add(inverse.matmul(right.sub(sum.matmul(rough))));
}

/**
 * The same tensor, of a rank that shape inference cannot tell. ORT's memory planner compares each value of known rank
 * with all free buffers, which for a long run of nodes with dynamic sizes takes seconds.
 */
function withHiddenRank(x: Value): Value {
  // Only a bound that depends on the data survives constant folding.
  const atLeastFour = x.max(0, 1, 2, 3).greater(0).cast('int64').reshape([1]).add(4);
  return x.reshape(x.shape().slice(0, 0, atLeastFour));
}

/** X ≈ (X · directionsᵀ) · loadings. */
export interface Factors {
  directions: Value;
  loadings: Value;
}

/** The leading factors of X, from XᵀX. Those past its rank are zero. */
export function factorise(gram: Value, rank: number, metric?: Value): Factors {
  const identity = identityLike(gram);
  const trace = (a: Value): Value => a.mul(identity).sum(2, 3);
  const floor = trace(gram).mul(1e-6);
  const [directions, loadings]: Value[][] = [[], []];
  let [rest, unexplained] = [withHiddenRank(gram), identity];
  for (let r = 0; r < rank; r++) {
    let power = metric ? rest.matmul(metric) : rest;
    for (let squaring = 0; squaring < 12; squaring++) {
      if (squaring % 3 === 0) power = power.div(trace(power));
      power = power.matmul(power);
    }
    const diagonal = power.mul(identity).sum(2);
    const choice = positions(gram.dim(3), 3).equal(diagonal.argMax(3)).cast('float32');
    const row = choice.matmul(power).div(diagonal.sum(3));
    const energy = row.matmul(rest).mul(row).sum(3);
    const unit = energy.greater(row.mul(row).sum(3).mul(floor)).where(row.div(energy.apply('Sqrt')), 0);

    const [direction, loading] = [unit.matmul(unexplained), unit.matmul(rest)];
    rest = rest.sub(transposed(loading).mul(loading));
    unexplained = unexplained.sub(transposed(loading).mul(direction));
    directions.push(direction);
    loadings.push(loading);
  }
  return { directions: gram.builder.concat(directions, 2), loadings: gram.builder.concat(loadings, 2) };
}
