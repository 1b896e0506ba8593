import { InputError, UsageError } from '../common/errors.js';
import { isNumeric } from '../formats/arrays.js';
import { compareOutputs, numbersOf } from './compare.js';
import type { Outputs } from './runner.js';
import { listNames } from './samples/convert.js';
import type { Sample } from './samples/sample.js';

/** How far a model's outputs are from the original's on one sample. 0 is the same, and more is worse. */
export type Metric = (actual: Outputs, original: Outputs, sample: Sample) => number | Promise<number>;

type Row = ArrayLike<number | bigint>;

/** Each works along the last axis. */
const rowMetrics: Record<string, (actual: Row, original: Row) => number> = {
  kl(actual, original) {
    const [q, p] = [logProbabilities(actual), logProbabilities(original)];
    let divergence = 0;
    for (let i = 0; i < p.length; i++) if (p[i] > -Infinity) divergence += Math.exp(p[i]) * (p[i] - q[i]);
    return Math.max(0, divergence);
  },
  top1: (actual, original) => Number(argMax(actual) !== argMax(original)),
  cosine(actual, original) {
    let [both, first, second] = [0, 0, 0];
    for (let i = 0; i < original.length; i++) {
      const [a, o] = [Number(actual[i]), Number(original[i])];
      [both, first, second] = [both + a * o, first + a * a, second + o * o];
    }
    return first && second ? Math.max(0, 1 - both / Math.sqrt(first * second)) : Number(first !== second);
  },
};

export const metricNames = ['relative', 'cosine', 'kl', 'top1'];

function argMax(row: Row): number {
  let best = 0;
  for (let i = 1; i < row.length; i++) if (row[i] > row[best]) best = i;
  return best;
}

/**
 * A row that is not negative and sums to 1 is taken as probabilities, and any other as logits. The loops are plain, as
 * the logits of one long prompt have 400 million elements.
 */
function logProbabilities(row: Row): Float64Array {
  const values = new Float64Array(row as ArrayLike<number>);
  let top = -Infinity;
  let least = Infinity;
  let total = 0;
  for (let i = 0; i < values.length; i++) {
    if (values[i] > top) top = values[i];
    if (values[i] < least) least = values[i];
    total += values[i];
  }
  // A probability that underflowed to 0 must not make the divergence infinite.
  if (least >= 0 && Math.abs(total - 1) < 1e-2) return values.map((value) => Math.log(Math.max(value / total, 1e-30)));
  let sum = 0;
  for (let i = 0; i < values.length; i++) sum += Math.exp(values[i] - top);
  const shift = top + Math.log(sum);
  for (let i = 0; i < values.length; i++) values[i] -= shift;
  return values;
}

export interface MetricOptions {
  /** One of `metricNames`, or a function. The default is `relative`. */
  metric?: string | Metric;
  /** The outputs to judge. The default is the first for `kl` and `top1`, and else all. */
  outputs?: readonly string[];
  /** An input `[batch, tokens]` that is 0 at the positions to leave out of outputs `[batch, tokens, …]`. */
  ignorePadding?: string;
}

export function resolveMetric({ metric = 'relative', outputs, ignorePadding }: MetricOptions): Metric {
  if (typeof metric === 'string' && !metricNames.includes(metric)) {
    throw new UsageError(`unknown metric "${metric}"; choose from ${metricNames.join(', ')}`);
  }
  return async (actual, original, sample) => {
    const all = Object.keys(original);
    const unknown = outputs?.find((name) => !all.includes(name));
    if (unknown) throw new UsageError(`the model has no output "${unknown}", only ${listNames(all)}`);
    const names = outputs ?? (metric === 'kl' || metric === 'top1' ? all.slice(0, 1) : all);
    const [a, o] = [actual, original].map((side) => {
      const judged = names.map((name) => [
        name,
        ignorePadding ? unpadded(side[name], sample, ignorePadding) : side[name],
      ]);
      return Object.fromEntries(judged) as Outputs;
    });
    const error = typeof metric === 'function' ? await metric(a, o, sample) : worstOutput(metric, a, o);
    if (typeof error !== 'number') throw new UsageError(`a metric must return a number, not ${typeof error}`);
    return Number.isNaN(error) ? Infinity : error;
  };
}

function worstOutput(metric: string, actual: Outputs, original: Outputs): number {
  const errors = compareOutputs(actual, original).map(({ output, error }) => {
    // A NaN or another shape fails every metric, and equal outputs pass every one.
    if (metric === 'relative' || error === Infinity || error === 0) return error;
    const [a, o] = [actual[output], original[output]].map((tensor) => numbersOf(tensor) as Float32Array);
    if (original[output].type.includes('int')) return o.filter((id, at) => id !== a[at]).length / o.length;
    const width = original[output].dims.at(-1) ?? 1;
    if (width === 1)
      throw new UsageError(
        `${metric} compares along the last axis, but "${output}" has one element there; use relative`,
      );
    let sum = 0;
    for (let at = 0; at < o.length; at += width)
      sum += rowMetrics[metric](a.subarray(at, at + width), o.subarray(at, at + width));
    return sum / (o.length / width);
  });
  return Math.max(...errors);
}

/** An output's positions are the mask's last ones, as with a cache. Outputs of other shapes stay whole. */
function unpadded(output: Outputs[string], { feeds, name }: Sample, input: string): Outputs[string] {
  const mask = feeds[input];
  if (!mask)
    throw new UsageError(
      `the model has no input "${input}" to read the padding from, only ${listNames(Object.keys(feeds))}`,
    );
  if (mask.dims.length !== 2) throw new InputError(`${name}: "${input}" must be [batch, tokens] to mark padding`);
  const [[batch, tokens, ...inner], length] = [output.dims, mask.dims[1]];
  const isFed = Object.values(feeds).some(({ dims }) => dims[0] === batch && dims[1] === tokens && dims.length <= 3);
  if (!isNumeric(output.type) || batch !== mask.dims[0] || !(tokens === length || (tokens < length && isFed)))
    return output;

  const isLive = (row: number): boolean =>
    !!Number(mask.data[Math.floor(row / tokens) * length + length - tokens + (row % tokens)]);
  const rows = [...Array(batch * tokens).keys()].filter(isLive);
  if (rows.length === batch * tokens) return output;
  const source = output.data as Float32Array;
  const width = source.length / (batch * tokens);
  const data = source.slice(0, rows.length * width);
  rows.forEach((row, at) => data.set(source.subarray(row * width, (row + 1) * width), at * width));
  return { type: output.type, dims: [rows.length, ...inner], data };
}
