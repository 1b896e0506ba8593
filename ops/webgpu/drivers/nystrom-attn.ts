// docs/operators/nystrom-attn.md has the formulas.
import * as nystrom from '../../methods/nystrom-attn/attributes.js';
import type { Recorder } from '../engine/recorder.js';
import { columnsOf, transposed, type View } from '../engine/view.js';
import { combine, multiply, subtract } from '../primitives/algebra.js';
import { attend } from '../primitives/attention/attend.js';
import { type Landmarks, landmarkSource } from '../primitives/attention/groups.js';
import { assignWindows, segmentMeans } from '../primitives/clusters.js';
import { type Points, sample } from '../primitives/points.js';
import { pseudoInverse, solve } from '../primitives/solvers.js';
import { summarise, type Summary, sumProducts, totalVariance } from '../primitives/statistics.js';
import { reject } from '../tensors.js';
import { approximate, clusterLandmarks, dotProductMetric, kMeans, type Live } from './approximation.js';
import type { Call } from './driver.js';
import { attendToGroups } from './near-options.js';
import { attendFrom, writeClipped } from './probes.js';

export function NystromAttn(call: Call, values: nystrom.Values): void {
  if (values.window && values.mode !== 'clusters') reject('attribute mode', 'clusters with a window', values.mode);
  approximate(call, values, values.landmarks, (live) => {
    const range = summarise(call.gpu, live.values);
    const estimate = values.mode === 'clusters' ? throughClusters : throughWindows;
    writeClipped(call.gpu, estimate(call, live, range, values), range, call.attention.output);
  });
}

function mix({ gpu, attention }: Call, q: View, landmarks: Landmarks, logSums?: View): View {
  const output = gpu.zeros(q.heads, q.rows, landmarks.v.columns);
  attend(gpu, { ...attention, q, output, logSums }, landmarkSource(landmarks));
  return output;
}

/** With the identity as values, the output is the weights. */
function weigh(call: Call, q: View, landmarks: Omit<Landmarks, 'v'>, logSums?: View): View {
  const { rows } = landmarks.k;
  const identity = combine(call.gpu, 'f32(row == column)', {}, call.gpu.zeros(1, rows, rows));
  return mix(call, q, { ...landmarks, v: identity }, logSums);
}

/** The change to the groups' values that brings the probes closest to their exact output. */
function fitCorrection(gpu: Recorder, weights: View, misses: View, range: Summary): View {
  const [noise, signal] = [summarise(gpu, { rows: misses }), range].map((summary) => totalVariance(gpu, summary));
  const share = combine(gpu, 'noise / max(noise + signal, 1e-30)', { noise, signal });
  const ridge = combine(gpu, `${nystrom.leastRidge} + ${nystrom.ridgeForNoise} * share * share`, { share });
  const [gram, right] = [undefined, misses].map((partners) =>
    sumProducts(gpu, { points: { rows: weights }, partners }, weights.heads),
  );
  return solve(gpu, gram, ridge, right, weights.rows / nystrom.leastRidge);
}

function throughClusters(call: Call, live: Live, range: Summary, { landmarks, window }: nystrom.Values): View {
  const { gpu, attention } = call;
  const { q, v } = attention;
  const clusters = kMeans(gpu, live.keys, landmarks, nystrom.rounds, dotProductMetric(gpu, live));
  const groups = clusterLandmarks(gpu, clusters, live.values);
  const probes = sample(gpu, live.queries, nystrom.probesPerLandmark * landmarks);
  const weights = weigh(call, probes, groups);
  const truth = attendFrom(gpu, probes, attention);

  if (!window) {
    const misses = multiply(gpu, weights, groups.v, { factor: -1, addend: truth });
    const correction = fitCorrection(gpu, weights, misses, range);
    return mix(call, q, { ...groups, v: combine(gpu, 'x + y', { x: groups.v, y: correction }) });
  }

  const output = gpu.zeros(q.heads, q.rows, v.columns);
  attendToGroups({ ...call, attention: { ...attention, output } }, live, groups, { window, sink: 0, threshold: 0 });
  const guesses = sample(gpu, { ...live.queries, rows: output }, probes.rows);
  const correction = fitCorrection(gpu, weights, subtract(gpu, truth, guesses), range);
  return combine(gpu, 'x + y', { x: output, y: mix(call, q, { ...groups, v: correction }) });
}

function throughWindows(call: Call, live: Live, { mean }: Summary, values: nystrom.Values): View {
  const { gpu, attention } = call;
  const [{ heads }, count, channels] = [attention.q, values.landmarks, attention.v.columns];
  const windowMeans = (points: Points): { k: View; sizes: View } => {
    const own = points.rows.heads;
    const [means, sizes] = [gpu.zeros(own, count, points.rows.columns), gpu.zeros(own, 1, count)];
    segmentMeans(gpu, points, { labels: assignWindows(gpu, points, nystrom.gridOf(values)) }, { means, sizes });
    return { k: means, sizes };
  };
  const [queries, keys] = [live.queries, live.keys].map(windowMeans);
  const [fine, coarse, size] = [gpu.zeros(heads, count, 1), gpu.zeros(heads, count, 1), transposed(queries.sizes)];
  const truth = attendFrom(gpu, queries.k, { ...attention, logSums: fine });
  const weight = weigh(call, queries.k, keys, coarse);
  const kernel = combine(gpu, 'select(0, weight * size * exp(coarse - fine), size > 0)', {
    weight,
    size,
    coarse,
    fine,
  });
  const inverse = pseudoInverse(gpu, kernel, false, values.iterations);

  const solved = gpu.zeros(heads, count, channels + 1);
  const targets = combine(gpu, '(truth - mean) * size', { truth, mean, size });
  multiply(gpu, inverse, targets, { into: columnsOf(solved, 0, channels) });
  multiply(gpu, inverse, size, { into: columnsOf(solved, channels, 1) });
  const sums = mix(call, attention.q, { ...keys, v: solved });
  const [n, d] = [columnsOf(sums, 0, channels), columnsOf(sums, channels, 1)];
  return combine(gpu, `mean + n * (d / max(d * d, ${nystrom.leastDenominator ** 2}))`, { mean, n, d });
}
