import type { PaddingValues } from '../../core/definition.js';
import { boundClusters } from '../primitives/bound-clusters.js';
import { approximate, attendToLandmarks, clusterLandmarks, dotProductMetric, kMeans } from './approximation.js';
import type { Call } from './driver.js';

type Values = PaddingValues & { groups: number; iterations: number; metric: string; epsilon: number };

/** Beyond any distance that matters, and still far from overflow. */
const largestReach = 1e30;

export function GroupSoftmax(call: Call, values: Values): void {
  const { gpu, attention } = call;
  approximate(call, values, values.groups, (live) => {
    const metric = values.metric === 'queries' ? dotProductMetric(gpu, live) : undefined;
    let groups = kMeans(gpu, live.keys, values.groups, values.iterations, metric);
    if (values.epsilon) {
      const reach = Math.min(Math.log(values.epsilon) / (2 * Math.abs(attention.scale)), largestReach);
      groups = boundClusters(gpu, live.keys, live.queries, reach, groups);
    }
    attendToLandmarks(call, clusterLandmarks(gpu, groups, live.values));
  });
}
