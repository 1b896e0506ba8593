// Fits a codebook by k-means. Distances are the error in the logits, and a key counts for more the more attention it
// gets, so that an attention sink has a code to itself.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import { InputError } from '../../../common/errors.js';
import type { TokenSample } from '../../core/definition.js';

type Rows = Float32Array[];

const metricQueries = 1024;
/** Pairs of a query and a key that are scored to learn how much attention each key gets. */
const weighedPairs = 2 ** 18;
/** Added to a key's share of the attention, which is 1 on average. */
const baseWeight = 0.25;
const keysPerCode = 48;
/** Multiply-adds for the rounds of one head, unless that gives fewer than two. */
const work = 5e7;

/** `codebook` is `[key heads, codes, channels]` and `metric` is `[key heads, channels, channels]`. */
export function fitCodebook({ Q, K }: TokenSample, codes: number): Record<string, Tensor> {
  const [heads, , channels] = K.dims;
  const [codebook, metrics] = [codes, channels].map((rows) => new Float32Array(heads * rows * channels));
  const [allQueries, allKeys] = [Q, K].map(({ data }) =>
    data instanceof Float32Array ? data : Float32Array.from(data),
  );
  const [querySize, keySize] = [allQueries.length / heads, allKeys.length / heads];
  const random = uniforms();
  for (let h = 0; h < heads; h++) {
    const queries = drawn(finiteRows(allQueries.subarray(h * querySize, (h + 1) * querySize), channels), random);
    const keys = finiteRows(allKeys.subarray(h * keySize, (h + 1) * keySize), channels);
    if (!keys.length || !queries.length) throw new InputError('the samples give no finite tokens to fit a codebook to');
    // Measuring from the middle of the keys keeps an offset that they share from drowning their differences.
    const origin = meanOf(
      keys,
      keys.map(() => 1),
    );
    const centred = keys.map((key) => key.map((x, c) => x - origin[c]));
    const metric = metricOf(queries);
    const weights = attentionOn(centred, queries.slice(0, Math.ceil(weighedPairs / keys.length)));
    kMeans(thin(centred, weights, keysPerCode * codes, random), codes, metric, random).forEach((centre, code) =>
      codebook.set(
        centre.map((x, c) => x + origin[c]),
        (h * codes + code) * channels,
      ),
    );
    metric.forEach((line, c) => metrics.set(line, (h * channels + c) * channels));
  }
  return {
    codebook: { type: 'float32', dims: [heads, codes, channels], data: codebook },
    metric: { type: 'float32', dims: [heads, channels, channels], data: metrics },
  };
}

/** Park and Miller's generator, from a fixed seed. */
function uniforms(): () => number {
  let state = 123456789;
  return () => (state = (state * 48271) % 0x7fffffff) / 0x7fffffff;
}

function finiteRows(data: Float32Array, channels: number): Rows {
  const rows = Array.from({ length: data.length / channels }, (_, r) =>
    data.subarray(r * channels, (r + 1) * channels),
  );
  return rows.filter((row) => Number.isFinite(dot(row, row)));
}

/** The queries to measure with, in random order. */
function drawn(rows: Rows, random: () => number): Rows {
  const count = Math.min(rows.length, metricQueries);
  for (let i = 0; i < count; i++) {
    const other = i + Math.floor(random() * (rows.length - i));
    [rows[i], rows[other]] = [rows[other], rows[i]];
  }
  return rows.slice(0, count);
}

function dot(a: Float32Array, b: Float32Array): number {
  let even = 0;
  let odd = 0;
  let c = a.length - 1;
  for (; c > 0; c -= 2) {
    even += a[c] * b[c];
    odd += a[c - 1] * b[c - 1];
  }
  return even + odd + (c === 0 ? a[0] * b[0] : 0);
}

/** Each row's product with `x`. Nearly all the time goes here, and four rows at once share the reads of `x`. */
function products(rows: Rows, x: Float32Array, to: Float32Array = new Float32Array(rows.length)): Float32Array {
  let r = 0;
  for (; r + 3 < rows.length; r += 4) {
    const a = rows[r],
      b = rows[r + 1],
      c = rows[r + 2],
      d = rows[r + 3];
    let sumA = 0,
      sumB = 0,
      sumC = 0,
      sumD = 0;
    for (let i = 0; i < x.length; i++) {
      const factor = x[i];
      sumA += a[i] * factor;
      sumB += b[i] * factor;
      sumC += c[i] * factor;
      sumD += d[i] * factor;
    }
    to[r] = sumA;
    to[r + 1] = sumB;
    to[r + 2] = sumC;
    to[r + 3] = sumD;
  }
  for (; r < rows.length; r++) to[r] = dot(rows[r], x);
  return to;
}

function meanOf(rows: Rows, weights: readonly number[]): Float32Array {
  const [sums, total] = [new Float64Array(rows[0].length), weights.reduce((a, b) => a + b)];
  rows.forEach((row, r) => {
    for (let c = 0; c < row.length; c++) sums[c] += weights[r] * row[c];
  });
  return Float32Array.from(sums, (x) => x / total);
}

/** The second moment, scaled to a mean diagonal of 1. A ridge covers the directions that a small sample misses. */
function metricOf(queries: Rows): Rows {
  const columns = Array.from(queries[0], (_, c) => Float32Array.from(queries, (query) => query[c]));
  const moment = columns.map((column) => products(columns, column));
  const mean = moment.reduce((total, line, c) => total + line[c], 0) / moment.length || 1;
  return moment.map((line, r) => line.map((x, c) => x / mean + (r === c ? 1e-3 : 0)));
}

function attentionOn(keys: Rows, queries: Rows): number[] {
  const weights = keys.map(() => baseWeight);
  for (const query of queries) {
    const logits = products(keys, query);
    const top = logits.reduce((a, b) => Math.max(a, b));
    const shares = logits.map((logit) => Math.exp(logit - top));
    const factor = keys.length / queries.length / shares.reduce((a, b) => a + b);
    for (let j = 0; j < keys.length; j++) weights[j] += shares[j] * factor;
  }
  return weights;
}

interface Weighted {
  points: Rows;
  weights: number[];
}

/** Keeps about `count` points: all heavy ones, and a sample of the light ones that stands for the rest. */
function thin(points: Rows, weights: number[], count: number, random: () => number): Weighted {
  if (points.length <= count) return { points, weights };
  const threshold = weights.reduce((a, b) => a + b) / count;
  const kept = [...points.keys()].filter((j) => weights[j] > threshold * random());
  return { points: kept.map((j) => points[j]), weights: kept.map((j) => Math.max(weights[j], threshold)) };
}

/** k-means++ (Arthur and Vassilvitskii, 2007). Once every point is a centre, centres repeat, and those stay unused. */
function seeds({ points, weights }: Weighted, count: number, metric: Rows, random: () => number): Rows {
  const squares = points.map((point) => dot(point, products(metric, point)));
  const [odds, centres] = [Float64Array.from(weights), [] as Rows];
  while (centres.length < count) {
    let [left, chosen] = [random() * odds.reduce((a, b) => a + b), 0];
    while (chosen < points.length - 1 && (left -= odds[chosen]) >= 0) chosen++;
    const overlaps = products(points, products(metric, points[chosen]));
    for (let j = 0; j < points.length; j++) {
      const cost = j === chosen ? 0 : weights[j] * Math.max(squares[j] - 2 * overlaps[j] + squares[chosen], 0);
      odds[j] = centres.length ? Math.min(odds[j], cost) : cost;
    }
    centres.push(points[chosen]);
  }
  return centres;
}

function kMeans(sample: Weighted, count: number, metric: Rows, random: () => number): Rows {
  const { points, weights } = sample;
  const rounds = Math.min(Math.max(work / (points.length * count * metric.length), 2), 10);
  let centres = seeds(sample, count, metric, random);
  for (let round = 0; round < rounds; round++) {
    const directions = centres.map((centre) => products(metric, centre));
    const thresholds = centres.map((centre, code) => dot(centre, directions[code]) / 2);
    const [scores, members] = [new Float32Array(count), centres.map((): number[] => [])];
    points.forEach((point, j) => {
      products(directions, point, scores);
      let best = 0;
      for (let code = 1; code < count; code++) {
        if (scores[code] - thresholds[code] > scores[best] - thresholds[best]) best = code;
      }
      members[best].push(j);
    });
    centres = members.map((own, code) =>
      own.length
        ? meanOf(
            own.map((j) => points[j]),
            own.map((j) => weights[j]),
          )
        : centres[code],
    );
  }
  return centres;
}
