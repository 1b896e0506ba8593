// Points are `[batch, heads, tokens, channels]`. A membership is 0 or 1 in `[batch, heads, clusters, tokens]`.
import type { Value } from '../../../builder/value.js';
import { countTrue, ranks } from './padding.js';
import { groupLike, positions, transposed } from './rows.js';

/** The second moment of at most 512 evenly spaced live rows of each head, summed over the heads that share one of `like`. */
export function secondMoment(rows: Value, live: Value, like: Value): Value {
  const stride = countTrue(live, 2).div(512).apply('Ceil');
  const rank = ranks(live);
  const sampled = live.and(rank.div(stride).apply('Floor').mul(stride).equal(rank));
  const sample = groupLike(sampled.where(rows, 0), like);
  return transposed(sample).matmul(sample);
}

/** The mean of each cluster's rows, or zeros if it has none. */
export function means(membership: Value, rows: Value): Value {
  return membership.matmul(rows).div(membership.sum(3).apply('Max', [1]));
}

/** Turns labels `[batch, heads, 1, tokens]` into a membership. */
export function oneHot(labels: Value, clusters: Value): Value {
  return positions(clusters, 2).equal(labels).cast('float32');
}

/** Each point's nearest centre, in the metric of this second moment or the Euclidean one. */
export function nearest(points: Value, centres: Value, moment: Value | undefined): Value {
  // Measuring from the middle of the centres keeps a common offset from drowning the differences.
  const middle = centres.mean(2);
  const shifted = centres.sub(middle);
  const directions = moment ? shifted.matmul(moment) : shifted;
  const closeness = directions.matmul(transposed(points.sub(middle))).sub(directions.mul(shifted).sum(3).mul(0.5));
  return oneHot(closeness.argMax(2), centres.dim(2));
}

export interface Clusters {
  centres: Value;
  membership: Value;
}

/** Points that are not live must be finite. */
export function kMeans(points: Value, live: Value, size: number, iterations: number, moment?: Value): Clusters {
  const b = points.builder;
  const weight = transposed(live).cast('float32');
  const odd = positions(b.ints([size]), 2)
    .mul(2)
    .add(1);
  const seeds = odd.mul(countTrue(live, 2).cast('int64')).div(2 * size);
  let membership = transposed(ranks(live)).equal(seeds.cast('float32')).cast('float32').mul(weight);
  let centres = membership.matmul(points);
  for (let round = 0; round < iterations; round++) {
    membership = nearest(points, centres, moment).mul(weight);
    centres = membership.sum(3).greater(0).where(means(membership, points), centres);
  }
  return { centres, membership };
}
