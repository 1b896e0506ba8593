// Steps of the operators that fit a correction to the exact output of a few queries, the probes.
import { scale, transpose } from './algebra.js';
import { largest, type Problem, type Row } from './attention.js';
import { euclidean, kMeans } from './clustering.js';
import type { LiveHead } from './padding.js';

/** Of one row for each query, `size` evenly spaced live ones. */
export function sample(rows: readonly Row[], { liveQueries }: LiveHead, size: number): Row[] {
  return kMeans(
    liveQueries.map((i) => rows[i]),
    size,
    0,
    euclidean,
  ).map(({ centre }) => centre);
}

export const keyLogits = (problem: Problem, query: Row, { keys }: LiveHead): Row =>
  keys.map((key) => problem.score(query, key));

export const exactOutput = (problem: Problem, query: Row, head: LiveHead): Row =>
  problem.mix(keyLogits(problem, query, head), head.values);

/** To the range of the values. */
export function clipped(output: readonly Row[], { values }: LiveHead): Row[] {
  const ranges = transpose(values).map((column) => [-largest(scale(column, -1)), largest(column)]);
  return output.map((row) => row.map((x, c) => Math.min(Math.max(x, ranges[c][0]), ranges[c][1])));
}
