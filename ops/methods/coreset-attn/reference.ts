import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { centred, moment, product, scale, solve, transpose } from '../../shared/reference/algebra.js';
import {
  count,
  dot,
  largest,
  minus,
  norm,
  Problem,
  type Row,
  sum,
  weightedMean,
} from '../../shared/reference/attention.js';
import { approximateLive, type LiveHead, liveTokens, sharedQueries } from '../../shared/reference/padding.js';
import {
  asOutputs,
  type Cache,
  cacheNames,
  drawsOf,
  leastRadius,
  momentSamples,
  rho,
  sizeOf,
  spentResidual,
  type Values,
} from './attributes.js';

type Kernel = (x: Row, y: Row) => number;

/** By bisection, for z > 0. */
function lambertW(z: number): number {
  let [low, high] = [0, Math.log1p(z)];
  for (let step = 0; step < 64; step++) {
    const w = (low + high) / 2;
    [low, high] = w * Math.exp(w) < z ? [w, high] : [low, w];
  }
  return low;
}

/** The paper's Equation 4, where the scale is part of the queries. */
export function temperature(queryRadius: number, keyRadius: number, keys: number): number {
  const b0 = Math.log(keys) / (queryRadius * keyRadius) + 2;
  return Math.sqrt(((keyRadius / queryRadius) * b0) / (2 * lambertW(b0 / (2 * rho))));
}

function paperKernel(queries: readonly Row[], points: readonly Row[]): Kernel {
  const [queryRadius, keyRadius] = [queries, points].map((rows) => largest([leastRadius, ...rows.map(norm)]));
  const tau = temperature(queryRadius, keyRadius, points.length);
  return (x, y) => Math.exp(dot(x, y) / tau ** 2);
}

function momentsKernel(queries: readonly Row[]): (points: readonly Row[]) => Kernel {
  const mean = weightedMean(queries);
  const covariance = moment(centred(queries)).map((row) => scale(row, 1 / queries.length));
  const duals = new Map<Row, Row>();
  return (points) => {
    product(points, covariance).forEach((dual, l) => duals.set(points[l], dual));
    const cooling = 1 + sum(points.map((x) => dot(x, duals.get(x)!))) / points.length;
    return (x, y) => Math.exp(dot(duals.get(x)!, y) / cooling + dot(mean, x) + dot(mean, y));
  };
}

/** Algorithm E.1: the pivots, and for each point its weights on those that were chosen before it was spent. */
export function nystrom(
  points: readonly Row[],
  h: Kernel,
  draws: readonly number[],
): { pivots: number[]; weights: Row[] } {
  const pivots: number[] = [];
  const weights: Row[] = points.map(() => []);
  const residuals = points.map((x) => h(x, x));
  for (const draw of draws) {
    const open = count(points.length).filter((l) => residuals[l] > spentResidual * h(points[l], points[l]));
    if (!open.length) break;
    let rest = draw * sum(open.map((l) => residuals[l]));
    pivots.push(open.find((l) => (rest -= residuals[l]) < 0)!);

    const against = (others: number[]): Row[] => pivots.map((s) => others.map((l) => h(points[s], points[l])));
    const [columns, solved] = [against(open), solve(against(pivots), against(open))].map(transpose);
    open.forEach((l, index) => {
      weights[l] = solved[index];
      residuals[l] = h(points[l], points[l]) - dot(columns[index], solved[index]);
    });
  }
  return { pivots, weights };
}

/** Algorithm 1, for one key head. */
function compress(problem: Problem<Values>, head: LiveHead): Cache<Row[]> {
  const { bins, pivots: perBin, ends, mode } = problem.attributes;
  const { keys, values, liveQueries } = head;
  const [noKey, noValue] = ['K', 'V'].map((name) => count(problem.inputs[name]!.dims[3]).map(() => 0));
  const queriesAt = (chosen: number[]): Row[] =>
    liveQueries.length ? sharedQueries(problem, head, chosen).map((q) => scale(q, problem.scale)) : [noKey];
  const spaced = (p: number): number =>
    liveQueries[Math.floor(((2 * p + 1) * liveQueries.length) / (2 * momentSamples))];
  const queries = queriesAt(mode === 'paper' ? liveQueries : count(momentSamples).map(spaced));
  const kernelOf = mode === 'paper' ? (points: Row[]) => paperKernel(queries, points) : momentsKernel(queries);

  const unused = { key: noKey, value: noValue, weight: 0 };
  const kept = (j: number): typeof unused => ({ key: keys[j], value: values[j], weight: 1 });
  const rows = [
    ...count(ends).map((j) => (j < keys.length ? kept(j) : unused)),
    ...count(ends).map((j) => (keys.length - ends + j >= ends ? kept(keys.length - ends + j) : unused)),
  ];
  const inner = count(Math.max(keys.length - 2 * ends, 0)).map((j) => ends + j);
  const keysAt = (ranks: number[]): Row[] => ranks.map((j) => keys[j]);
  const draws = Array.from(drawsOf(problem.attributes).data);
  for (const bin of count(bins)) {
    const ranks = inner.slice(...[bin, bin + 1].map((edge) => Math.floor((edge * inner.length) / bins)));
    if (!ranks.length) {
      rows.push(...count(perBin).map(() => unused));
      continue;
    }
    const centre = weightedMean(keysAt(mode === 'paper' ? inner : ranks));
    const points = keysAt(ranks).map((key) => minus(key, centre));
    const { pivots, weights } = nystrom(points, kernelOf(points), draws.slice(bin * perBin, (bin + 1) * perBin));
    for (const s of count(perBin)) {
      const row = weights.map((own) => own[s] ?? 0);
      const [value] = product(
        [row],
        ranks.map((j) => values[j]),
      );
      rows.push(s < pivots.length ? { key: keys[ranks[pivots[s]]], value, weight: sum(row) } : unused);
    }
  }
  const columns = transpose(values.length ? values : [noValue]);
  return {
    past_keys: rows.map(({ key }) => key),
    past_values: rows.map(({ value }) => value),
    past_weights: rows.map(({ weight }) => [weight]),
    past_range: [columns.map((column) => -largest(scale(column, -1))), columns.map(largest)],
  };
}

/** Algorithm 2, and the logarithm of its denominator where that is positive. */
function attend(problem: Problem, query: Row, cache: Cache<Row[]>): { output: Row; logSum: number } {
  const logits = cache.past_keys.map((key, s) => (cache.past_weights[s][0] ? problem.score(query, key) : -Infinity));
  const top = largest(logits);
  const terms = [logits.map((logit) => Math.exp(logit - top))];
  const [[numerator], [[denominator]]] = [product(terms, cache.past_values), product(terms, cache.past_weights)];
  const [least, greatest] = cache.past_range;
  return {
    output: numerator.map((x, c) => Math.min(Math.max(denominator > 0 ? x / denominator : 0, least[c]), greatest[c])),
    logSum: denominator > 0 ? top + Math.log(denominator) : -Infinity,
  };
}

function compressPrompt(problem: Problem<Values>): Cache<Tensor> {
  const { inputs, attributes, batch, heads } = problem;
  const keyHeads = inputs.K.dims[1];
  const caches = count(batch).flatMap((b) => {
    const { keys: liveKeys, queries: liveQueries } = liveTokens(problem, b);
    return count(keyHeads).map((keyHead) => {
      const h = (keyHead * heads) / keyHeads;
      const [keys, values] = ['K', 'V'].map((name) => problem.rows(name, b, h).filter((_, j) => liveKeys.includes(j)));
      return compress(problem, { b, h, queries: problem.rows('Q', b, h), liveQueries, liveKeys, keys, values });
    });
  });
  const [size, channels, valueChannels] = [sizeOf(attributes), inputs.K.dims[3], inputs.V.dims[3]];
  const whole = (name: keyof Cache<Tensor>, ...dims: number[]): Tensor => ({
    type: 'float64',
    dims: [batch, keyHeads, ...dims],
    data: caches.flatMap((cache) => cache[name].flat()),
  });
  return {
    past_keys: whole('past_keys', size, channels),
    past_values: whole('past_values', size, valueChannels),
    past_weights: whole('past_weights', size, 1),
    past_range: whole('past_range', 2, valueChannels),
  };
}

/** The cache is one more entry in the softmax over the new keys. */
function attendWithCache(problem: Problem, b: number, h: number): Row[] {
  const [past_keys, past_values, past_weights, past_range] = cacheNames.map((name) => problem.rows(name, b, h));
  const [logits, values] = [problem.logits(b, h), problem.rows('V', b, h)];
  return problem.rows('Q', b, h).map((query, i) => {
    const { output, logSum } = attend(problem, query, { past_keys, past_values, past_weights, past_range });
    return problem.mix([logSum, ...logits[i]], [output, ...values]);
  });
}

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor | Outputs<Tensor> {
  const problem = new Problem(inputs, inputs.past_keys ? { ...values, empty_rows: 'zero' } : values);
  if (inputs.past_keys) return problem.output((b, h) => attendWithCache(problem, b, h));
  if (values.compress)
    return { O: problem.output((b, h) => problem.exact(b, h)), ...asOutputs(compressPrompt(problem)) };
  return approximateLive(problem, sizeOf(values), (head) => {
    const cache = compress(problem, head);
    return head.queries.map((query) => attend(problem, query, cache).output);
  });
}
