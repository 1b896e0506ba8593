import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { attendToLandmarks, type Landmarks, scaled } from '../../shared/body/attention.js';
import * as nodes from '../../shared/body/clustering.js';
import { attendNearGroups } from '../../shared/body/near-field.js';
import * as paddingNodes from '../../shared/body/padding.js';
import { groupLike, norms, positions, squaredNorms, transposed } from '../../shared/body/rows.js';
import { hasNearField } from '../../shared/near-field.js';
import type { Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  return paddingNodes.approximateLive(inputs, values, values.groups, (live) => {
    const { Q } = inputs;
    const [K, V] = [inputs.K, inputs.V].map((x) => live.keys.where(x, 0));
    const moment = values.metric === 'queries' ? nodes.secondMoment(Q, live.queries, K) : undefined;
    const clusters = nodes.kMeans(K, live.keys, values.groups, values.iterations, moment);
    if (hasNearField(values)) return attendNearGroups({ Q, K, V, live }, clusters, values);
    if (!values.epsilon) return attendToLandmarks(Q, landmarksOf(clusters, V), values);

    const reach = norms(groupLike(live.queries.where(scaled(Q, values), 0), K)).max(2);
    const delta = Q.builder.scalar(Math.log(values.epsilon) / 2).div(reach);
    return attendToLandmarks(Q, landmarksWithin(delta, clusters, K, V), values);
  });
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
