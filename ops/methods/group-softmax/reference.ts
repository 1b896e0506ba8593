import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { hasNearField } from '../../shared/near-field.js';
import { largest, minus, norm, Problem, type Row, weightedMean } from '../../shared/reference/attention.js';
import { type Cluster, euclidean, kMeans, metricOf, thinned } from '../../shared/reference/clustering.js';
import { attendNearGroups } from '../../shared/reference/near-field.js';
import { approximateLive, sharedQueries } from '../../shared/reference/padding.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  return approximateLive(problem, values.groups, (head) => {
    const sample = sharedQueries(problem, head, thinned(head.liveQueries));
    const metric = values.metric === 'queries' ? metricOf(sample, inputs.K.dims[3]) : euclidean;
    let groups = kMeans(head.keys, values.groups, values.iterations, metric);
    if (values.epsilon) {
      const reach = Math.abs(problem.scale) * largest(sharedQueries(problem, head, head.liveQueries).map(norm));
      groups = regroupWithin(Math.log(values.epsilon) / (2 * reach), groups, head.keys);
    }
    groups = groups.filter(({ members }) => members.length);
    if (hasNearField(values)) return attendNearGroups(problem, head, groups, values);
    const meanValues = groups.map(({ members }) => weightedMean(members.map((j) => head.values[j])));
    return head.queries.map((query) => {
      const logits = groups.map(({ centre, members }) => problem.score(query, centre) + Math.log(members.length));
      return problem.mix(logits, meanValues);
    });
  });
}

/** Splits off the keys farther than `delta` from their centre, then merges the groups that stay within it. */
function regroupWithin(delta: number, clusters: readonly Cluster[], keys: readonly Row[]): Cluster[] {
  const strays: Cluster[] = [];
  const groups = clusters.flatMap(({ centre, members: all }) => {
    const distance = (j: number): number => norm(minus(keys[j], centre));
    for (const j of all) if (distance(j) > delta) strays.push({ centre: keys[j], members: [j] });
    const members = all.filter((j) => distance(j) <= delta);
    return members.length ? [{ centre, members, radius: largest(members.map(distance)) }] : [];
  });
  const destinations = groups.map((group) =>
    groups.find((other) => {
      const gap = norm(minus(group.centre, other.centre));
      return other === group || (gap + other.radius <= delta && gap + group.radius <= delta / 2);
    }),
  );
  const merged = [...new Set(destinations)].map((destination) => {
    const parts = groups.filter((_, index) => destinations[index] === destination);
    const [centres, sizes] = [parts.map((part) => part.centre), parts.map((part) => part.members.length)];
    return { centre: weightedMean(centres, sizes), members: parts.flatMap((part) => part.members) };
  });
  return [...merged, ...strays];
}
