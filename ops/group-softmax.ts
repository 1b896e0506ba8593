import type { Value } from '../builder/value.js';
import { choice, float, int } from './attributes.js';
import { attendToLandmarks, type Landmarks, scaled } from './body/attention.js';
import * as nodes from './body/clustering.js';
import * as paddingNodes from './body/padding.js';
import { groupLike, norms, positions, squaredNorms, transposed } from './body/rows.js';
import { type Operator, paddingAttributes, refuseOtherMasks, sharedAttributes, sharedInputs } from './definition.js';
import { largest, minus, norm, Problem, type Row, weightedMean } from './reference/attention.js';
import { type Cluster, euclidean, kMeans, metricOf, thinned } from './reference/clustering.js';
import { approximateLive, sharedQueries } from './reference/padding.js';
import { assignmentWork, attentionWork } from './workload.js';

const attributes = {
  groups: int(64, [1, 4096], 'Clusters of keys; with `epsilon`, the number to start from'),
  iterations: int(3, [1, 100], 'Rounds of k-means'),
  metric: choice(['queries', 'euclidean'], "Distance between keys: the error in the logits, or the paper's"),
  epsilon: float(
    0,
    '0 or above 1',
    (factor) => factor === 0 || (factor > 1 && factor < Infinity),
    'If set, the data decides the group count, and weights stay within this factor',
  ),
  ...paddingAttributes,
  ...sharedAttributes,
};

export const GroupSoftmax: Operator<typeof attributes> = {
  name: 'GroupSoftmax',
  summary: 'Attention over clusters of keys',
  paper: 'Liang et al., RITA: Group Attention is All You Need for Timeseries Analytics, 2023',
  causal: 'never',
  cost: 'n · groups',
  exact: false,
  inputs: sharedInputs,
  attributes,
  refuse: refuseOtherMasks,
  tuning: {
    candidates: ({ keys }) =>
      [16, 32, 64, 128, 256, 512].filter((groups) => 4 * groups <= keys).map((groups) => ({ groups })),
    work: (site, { groups, iterations }) => attentionWork(site, groups) + iterations * assignmentWork(site, groups),
  },

  reference(inputs, values) {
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
      const meanValues = groups.map(({ members }) => weightedMean(members.map((j) => head.values[j])));
      return head.queries.map((query) => {
        const logits = groups.map(({ centre, members }) => problem.score(query, centre) + Math.log(members.length));
        return problem.mix(logits, meanValues);
      });
    });
  },

  body(inputs, values) {
    return paddingNodes.approximateLive(inputs, values, values.groups, (live) => {
      const { Q } = inputs;
      const [K, V] = [inputs.K, inputs.V].map((x) => live.keys.where(x, 0));
      const moment = values.metric === 'queries' ? nodes.secondMoment(Q, live.queries, K) : undefined;
      const clusters = nodes.kMeans(K, live.keys, values.groups, values.iterations, moment);
      if (!values.epsilon) return attendToLandmarks(Q, landmarksOf(clusters, V), values);

      const reach = norms(groupLike(live.queries.where(scaled(Q, values), 0), K)).max(2);
      const delta = Q.builder.scalar(Math.log(values.epsilon) / 2).div(reach);
      return attendToLandmarks(Q, landmarksWithin(delta, clusters, K, V), values);
    });
  },
};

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

function landmarksOf({ centres, membership }: nodes.Clusters, V: Value): Landmarks {
  return { keys: centres, values: nodes.means(membership, V), sizes: membership.sum(3) };
}

/** Every key is a landmark here, of size 0 unless it strays: standard nodes have no list of varying length. */
function landmarksWithin(delta: Value, { centres, membership: all }: nodes.Clusters, K: Value, V: Value): Landmarks {
  const distance = transposed(norms(K.sub(transposed(all).matmul(centres))));
  const membership = distance.lessOrEqual(delta).where(all, 0);
  const [sizes, radius] = [membership.sum(3), membership.mul(distance).max(3)];

  // Rows are destinations, and columns the groups that may go there.
  const shifted = centres.sub(centres.mean(2));
  const squares = squaredNorms(shifted);
  const gap = squares
    .add(transposed(squares))
    .sub(shifted.matmul(transposed(shifted)).mul(2))
    .apply('Relu')
    .apply('Sqrt');
  const fits = gap
    .add(radius)
    .lessOrEqual(delta)
    .and(gap.add(transposed(radius)).lessOrEqual(delta.div(2)))
    .and(sizes.greater(0));
  const itself = positions(centres.dim(2), 2).equal(positions(centres.dim(2), 3));
  const route = nodes.oneHot(fits.or(itself).cast('float32').argMax(2), centres.dim(2));

  const merged = { centres: nodes.means(route.mul(transposed(sizes)), centres), membership: route.matmul(membership) };
  const groups = landmarksOf(merged, V);
  const join = (first: Value, second: Value): Value => K.builder.concat([first, second], 2);
  const strays = transposed(all.sub(membership).sum(2));
  return { keys: join(groups.keys, K), values: join(groups.values, V), sizes: join(groups.sizes, strays) };
}
