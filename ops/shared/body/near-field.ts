// The near field in standard nodes. They compute every logit and then pick among them, so they save no time.
import type { Value } from '../../../builder/value.js';
import type { SharedValues } from '../../core/definition.js';
import { type NearFieldValues, probeTemper, type Reach, reachOfGroups } from '../near-field.js';
import { capped, logOfSizes, scaled } from './attention.js';
import { type Clusters, means, oneHot } from './clustering.js';
import { blockCount } from './indices.js';
import { countTrue, type Live, ranks } from './padding.js';
import { mixValues, pairProducts, positions, transposed } from './rows.js';
import { repeatHeads } from './tokens.js';

/** Q, K and V, which must be finite also where they are not live. */
export interface LiveTokens {
  Q: Value;
  K: Value;
  V: Value;
  live: Live;
}

export const scoresOf = (queries: Value, keys: Value, values: SharedValues): Value =>
  capped(pairProducts(scaled(queries, values), keys), values);

/** Zeros where nothing is allowed. */
export function softmaxOver(allowed: Value, logits: Value): Value {
  return allowed.where(allowed.where(logits, -Infinity).softmax(), 0);
}

/** The rank of each block's first query among the live queries: float32 `[1, 1, blocks, 1]`. */
export const blockStarts = (Q: Value, block: number): Value =>
  positions(blockCount(Q.dim(2), block), 2)
    .mul(block)
    .cast('float32');

/** The rank among the live keys at which a live query stands. The queries are the last tokens. */
export const placeOf = (query: Value, live: Live): Value =>
  query.add(countTrue(live.keys, 2)).sub(countTrue(live.queries, 2));

/** The keys that each block sees whatever their weight: boolean `[batch, 1, blocks, keys]`. */
export function nearKeys({ Q, live }: LiveTokens, reach: Reach): Value {
  const key = transposed(ranks(live.keys));
  const total = countTrue(live.keys, 2);
  const first = placeOf(blockStarts(Q, reach.block), live);
  const end = first.add(reach.block).apply('Min', [total]);
  const lastSparse = total.sub(reach.dense + 1);
  const pinned = key.less(reach.sink).or(key.greater(lastSparse)).or(end.sub(1).greater(lastSparse));
  if (!reach.window && !reach.causal) return pinned;
  return pinned.or(key.greater(first.sub(reach.window + 1)).and(key.less(end.add(reach.window))));
}

/** Turns flags for each block into flags for each of its queries. */
export const forEachQuery = (flags: Value, blocks: Value): Value =>
  transposed(blocks).matmul(flags.cast('float32')).greater(0);

/** Attention in which each key that is neither near nor in an open group is replaced by its group's centre. */
export function attendNearGroups(tokens: LiveTokens, groups: Clusters, values: SharedValues & NearFieldValues): Value {
  const { Q, K, V, live } = tokens;
  const reach = reachOfGroups(values);
  const labels = live.queries.where(ranks(live.queries).cast('int64').div(reach.block), -1);
  const blocks = oneHot(transposed(labels), blockCount(Q.dim(2), reach.block));

  let listed = nearKeys(tokens, reach);
  if (values.threshold) {
    const probes = means(blocks, live.queries.where(Q, 0)).mul(probeTemper);
    const sizes = transposed(repeatHeads(groups.membership.sum(3), Q));
    const shares = scoresOf(probes, groups.centres, values).add(logOfSizes(sizes)).softmax();
    const open = shares.mul(countTrue(live.keys, 2)).greater(sizes.mul(values.threshold));
    listed = listed.or(mixValues(open.cast('float32'), groups.membership).greater(0));
  }

  const centreOfKey = transposed(groups.membership).matmul(groups.centres);
  const logits = forEachQuery(listed, blocks).where(scoresOf(Q, K, values), scoresOf(Q, centreOfKey, values));
  return mixValues(softmaxOver(live.queries.and(transposed(live.keys)), logits), V);
}
