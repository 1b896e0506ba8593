// Steps that the approximate operators share.
import type { Recorder } from '../engine/recorder.js';
import type { View } from '../engine/view.js';
import { attend } from '../primitives/attention/attend.js';
import { type Landmarks, landmarkSource } from '../primitives/attention/groups.js';
import { attendExactly, type Attention } from '../primitives/attention/tokens.js';
import { assignNearest, type Clusters, segmentMeans } from '../primitives/clusters.js';
import type { Groups } from '../primitives/near-field/near-keys.js';
import { findPadding } from '../primitives/padding.js';
import { type Points, sample } from '../primitives/points.js';
import { sumProducts } from '../primitives/statistics.js';
import type { Call } from './driver.js';

export const metricSamples = 512;

/** The live tokens. */
export interface Live {
  queries: Points;
  keys: Points;
  values: Points;
}

/**
 * Gives exact attention to the batch entries that need it, and records `steps` for the others. `budget` is the number
 * of live keys up to which approximating gains nothing. A causal call must be a whole prompt, or if `takesChunks`, the
 * last of its tokens and more than `budget` of them.
 */
export function approximate(
  { gpu, attention: a }: Call,
  { min_tokens, self_attention }: { min_tokens: number; self_attention?: number },
  budget: number,
  steps: (live: Live) => void,
  { takesChunks = false } = {},
): void {
  const exactUpTo = Math.max(budget, min_tokens);
  const onCache = a.window.right === 0 && a.q.rows !== a.k.rows;
  const isChunk = takesChunks && a.q.rows > budget && a.q.rows < a.k.rows;
  if (!canApproximate(a, exactUpTo) || (onCache && !isChunk)) return attendExactly(gpu, a);
  const { live, liveInChunk, exact, approximated } = findPadding(gpu, a, exactUpTo);
  if (exact) gpu.forEntries(exact, () => attendExactly(gpu, a));
  const sharesTokens = a.q.rows === a.k.rows && (self_attention || a.window.right === 0);
  const queries = { rows: a.q, ...(sharesTokens ? live : liveInChunk) };
  gpu.forEntries(approximated, () => steps({ queries, keys: { rows: a.k, ...live }, values: { rows: a.v, ...live } }));
}

export const dependsOnKeyAlone = (view?: View): boolean => !view || (view.heads <= 1 && view.rows <= 1);

function canApproximate({ q, k, v, bias, mask }: Attention, exactUpTo: number): boolean {
  if (!(q.heads && q.rows && v.columns) || k.rows <= exactUpTo || k.heads !== v.heads) return false;
  return dependsOnKeyAlone(bias) && dependsOnKeyAlone(mask);
}

/** The metric in which a distance between keys is the change in their dot products with the queries. */
export const dotProductMetric = (gpu: Recorder, { queries, keys }: Live): View =>
  sumProducts(gpu, { points: queries, samples: metricSamples }, keys.rows.heads);

export function kMeans(gpu: Recorder, points: Points, count: number, iterations: number, metric?: View): Clusters {
  const clusters = { centres: sample(gpu, points, count), labels: gpu.table(points.rows.heads, 1, points.rows.rows) };
  for (let round = 0; round < iterations; round++) {
    assignNearest(gpu, points, clusters, metric);
    segmentMeans(gpu, points, clusters, { means: clusters.centres });
  }
  return clusters;
}

/** Each cluster's centre as key, its mean value as value, and its size as weight. */
export function clusterLandmarks(gpu: Recorder, clusters: Clusters, values: Points): Landmarks & Groups {
  const { centres, labels, used } = clusters;
  const [heads, count] = [centres.heads, centres.rows];
  const [means, sizes] = [gpu.zeros(heads, count, values.rows.columns), gpu.zeros(heads, 1, count)];
  segmentMeans(gpu, values, clusters, { means, sizes });
  return { k: centres, v: means, sizes, labels, keyCounts: used };
}

export function attendToLandmarks({ gpu, attention }: Call, landmarks: Landmarks): void {
  attend(gpu, attention, landmarkSource(landmarks));
}
