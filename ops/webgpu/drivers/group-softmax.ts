import type { PaddingValues } from '../../core/definition.js';
import { hasNearField, type NearFieldValues } from '../../shared/near-field.js';
import { boundClusters } from '../primitives/bound-clusters.js';
import { reject } from '../tensors.js';
import { approximate, clusterLandmarks, dotProductMetric, kMeans } from './approximation.js';
import type { Call } from './driver.js';
import { attendToGroups } from './near-options.js';

type Values = PaddingValues & NearFieldValues & { groups: number; iterations: number; metric: string; epsilon: number };

/** Beyond any distance that matters, and still far from overflow. */
const largestReach = 1e30;

export function GroupSoftmax(call: Call, values: Values): void {
  const { gpu, attention } = call;
  if (values.epsilon && hasNearField(values)) reject('attribute epsilon', '0 with window, sink or threshold', 'set');
  approximate(call, values, values.groups, (live) => {
    const metric = values.metric === 'queries' ? dotProductMetric(gpu, live) : undefined;
    let groups = kMeans(gpu, live.keys, values.groups, values.iterations, metric);
    if (values.epsilon) {
      const reach = Math.min(Math.log(values.epsilon) / (2 * Math.abs(attention.scale)), largestReach);
      groups = boundClusters(gpu, live.keys, live.queries, reach, groups);
    }
    attendToGroups(call, live, clusterLandmarks(gpu, groups, live.values), values);
  });
}
