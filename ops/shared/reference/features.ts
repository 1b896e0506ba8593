// Attention whose scores are products of features, a pair of tokens at a time.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import { at, count, dot, type Problem, type Row, sum } from './attention.js';

export interface FeatureMaps {
  query(row: Row, head: number): Row;
  key(row: Row, head: number): Row;
  /** What a row's sum is divided by. */
  divisor(total: number): number;
  /** The features that a state has for each head. */
  width: number;
  /** What the past state of a head has been divided by, and what the present one is to be. */
  units?(b: number, h: number): [past: number, present: number];
}

/** The output, and the state that `past_state` becomes: Σ features · [value, 1]. */
export function attendByFeatures(
  problem: Problem<{ causal: number }>,
  maps: FeatureMaps,
): { O: Tensor; present_state: Tensor } {
  const { past_state: past, V } = problem.inputs;
  const [features, columns] = [count(maps.width), count(V.dims[3] + 1)];
  const states: number[][] = [];
  const O = problem.output((b, h) => {
    const [pastUnit, presentUnit] = maps.units?.(b, h) ?? [1, 1];
    const keys = problem.rows('K', b, h).map((key) => maps.key(key, h));
    const values = problem.rows('V', b, h).map((value) => [...value, 1]);
    const before = columns.map((c) => features.map((f) => (past ? at(past, b, h, f, c) * pastUnit : 0)));
    const seenBy = (i: number): number[] => count(problem.keys).filter((j) => problem.allows(b, h, i, j));

    const all = seenBy(problem.queries - 1);
    const after = (f: number, c: number): number => before[c][f] + sum(all.map((j) => keys[j][f] * values[j][c]));
    if (past) states.push(features.flatMap((f) => columns.map((c) => after(f, c) / presentUnit)));

    return problem.rows('Q', b, h).map((row, i) => {
      const [query, seen] = [maps.query(row, h), seenBy(i)];
      const scores = seen.map((j) => dot(query, keys[j]));
      const sums = columns.map((c) => dot(query, before[c]) + sum(seen.map((j, n) => scores[n] * values[j][c])));
      const divisor = maps.divisor(sums.pop()!);
      return sums.map((x) => x / divisor);
    });
  });
  return { O, present_state: { type: 'float64', dims: past?.dims ?? [0], data: states.flat() } };
}
