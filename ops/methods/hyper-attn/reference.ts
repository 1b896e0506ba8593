import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { count, dot, minus, Problem, type Row, weightedMean } from '../../shared/reference/attention.js';
import { gaussianDirections, signCode } from '../../shared/reference/hashing.js';
import { approximateLive, type LiveHead } from '../../shared/reference/padding.js';
import { drawsOf, type Plan, planOf, type Values } from './attributes.js';

/** A key by its rank among the live ones, and how many it stands for. */
type Seen = [key: number, weight: number];

const between = (first: number, end: number): number[] => count(Math.max(end - first, 0)).map((at) => first + at);

function bucketsOf(rows: readonly Row[], plan: Plan): number[] {
  const directions = gaussianDirections(rows[0].length, plan.bits, plan.seed);
  const centre = weightedMean(plan.causal ? rows.slice(0, plan.leaf) : rows);
  return rows.map((row) => {
    const point = plan.steady ? minus(row, centre) : row;
    return signCode(
      directions.map((direction) => dot(direction, point)),
      true,
    );
  });
}

const sorted = (ranks: number[], buckets: number[]): number[] => ranks.toSorted((a, b) => buckets[a] - buckets[b]);

/** What the query at this place among so many sorted ones sees of the sorted keys (Algorithm 1, and the samples). */
function seenFrom(place: number, queries: number, keys: readonly number[], plan: Plan): Seen[] {
  if (!keys.length) return [];
  const { block, samples } = plan;
  const first = place - (place % block);
  const middle = Math.floor(((first + Math.min(first + block, queries)) * keys.length) / (2 * queries));
  const start = Math.max(Math.min(middle - Math.floor(block / 2), keys.length - block), 0);
  const paired = keys.slice(start, start + block);
  const { numerators, denominator } = drawsOf(plan);
  const drawn = numerators.map((numerator) => keys[Math.floor((numerator * keys.length) / denominator)]);
  return [
    ...paired.map((key): Seen => [key, 1]),
    ...drawn.filter((key) => !paired.includes(key)).map((key): Seen => [key, keys.length / samples]),
  ];
}

/** Algorithm 4, for the live queries by rank. A piece is split after the largest power of two of leaves within it. */
function seenCausally(queryBuckets: number[], keyBuckets: number[], plan: Plan): Seen[][] {
  const keysOf = (first: number, end: number): number[] =>
    between(Math.max(first - plan.overlap, plan.sink), end - plan.overlap);
  const piece = (first: number, end: number): Seen[][] => {
    if (end - first <= plan.leaf) {
      const isNear = (key: number): boolean => key < plan.sink || key >= first - plan.overlap;
      return between(first, end).map((i) => count(i + 1).flatMap((key): Seen[] => (isNear(key) ? [[key, 1]] : [])));
    }
    let half = plan.leaf;
    while (2 * half < end - first) half *= 2;
    const middle = first + half;
    const [queries, keys] = [sorted(between(middle, end), queryBuckets), sorted(keysOf(first, middle), keyBuckets)];
    const later = piece(middle, end).map((near, i) => [
      ...near,
      ...seenFrom(queries.indexOf(middle + i), queries.length, keys, plan),
    ]);
    return [...piece(first, middle), ...later];
  };
  return piece(0, queryBuckets.length);
}

function approximate(problem: Problem, plan: Plan, { queries, liveQueries, liveKeys, keys, values }: LiveHead): Row[] {
  if (!queries.length) return [];
  const live = plan.causal ? liveKeys : liveQueries;
  const [queryBuckets, keyBuckets] = [live.map((i) => queries[i]), keys].map((rows) => bucketsOf(rows, plan));
  const attend = (query: Row, seen: readonly Seen[]): Row =>
    problem.mix(
      seen.map(([key, weight]) => problem.score(query, keys[key]) + Math.log(weight)),
      seen.map(([key]) => values[key]),
    );

  if (plan.causal) {
    const seen = seenCausally(queryBuckets, keyBuckets, plan);
    return queries.map((query, i) =>
      live.includes(i) ? attend(query, seen[live.indexOf(i)]) : values[0].map(() => 0),
    );
  }
  const order = [
    ...sorted(count(live.length), queryBuckets).map((rank) => live[rank]),
    ...count(queries.length).filter((i) => !live.includes(i)),
  ];
  const sortedKeys = sorted(count(keys.length), keyBuckets);
  return queries.map((query, i) => attend(query, seenFrom(order.indexOf(i), live.length, sortedKeys, plan)));
}

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const [problem, plan] = [new Problem(inputs, values), planOf(values)];
  return approximateLive(problem, plan.budget, (head) => approximate(problem, plan, head));
}
