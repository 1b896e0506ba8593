// Weights that are not a softmax.
import type { SharedValues } from '../../core/definition.js';
import { count, dot, largest, type Problem, type Row, sum } from './attention.js';

/** Whether the tokens at two places are paired whatever a predictor says. */
export const isFixedPair = (i: number, j: number, { window, globals }: { window: number; globals: number }): boolean =>
  2 * Math.abs(i - j) <= window || Math.min(i, j) < globals;

/** By bisection. A row of −∞ gives zeros. */
export function entmax(scores: Row, alpha: number): Row {
  const top = largest(scores);
  if (top === -Infinity) return scores.map(() => 0);
  const near = scores.map((z) => (alpha - 1) * (z - top)).filter((x) => x > -1);
  const weight = (x: number, tau: number): number => (x > tau ? (x - tau) ** (1 / (alpha - 1)) : 0);
  let tau = -1;
  for (let step = 0.5; step > 1e-13; step /= 2) if (sum(near.map((x) => weight(x, tau + step))) >= 1) tau += step;
  return scores.map((z) => weight((alpha - 1) * (z - top), tau));
}

/** A row of weights for each query, times one head's values. */
export function weightedSums(
  problem: Problem<Partial<SharedValues>>,
  b: number,
  h: number,
  weights: readonly Row[],
): Row[] {
  const values = problem.rows('V', b, h);
  const columns = count(problem.inputs.V.dims[3]).map((c) => values.map((row) => row[c]));
  return weights.map((row) => columns.map((column) => dot(row, column)));
}
