// `select=probes` in standard nodes.
import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { capped, scaled } from '../../shared/body/attention.js';
import { means } from '../../shared/body/clustering.js';
import {
  blockStarts,
  forEachQuery,
  type LiveTokens,
  nearKeys,
  placeOf,
  scoresOf,
  softmaxOver,
} from '../../shared/body/near-field.js';
import { countTrue, type Live, ranks } from '../../shared/body/padding.js';
import { mixValues, transposed } from '../../shared/body/rows.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import type { Plan } from './attributes.js';
import { cut, queryMetric } from './blocks.js';

export function attendByProbes(inputs: Inputs<Value>, live: Live, plan: Plan): Value {
  const Q = live.queries.where(inputs.Q, 0);
  const K = live.keys.where(inputs.K, 0);
  const V = live.keys.where(inputs.V, 0);
  const tokens = { Q, K, V, live };
  const [{ membership: blocks }] = cut(
    [{ points: Q, live: live.queries, metric: () => queryMetric(Q, K, live) }],
    plan,
  );

  // Blocks are rows, and keys columns.
  const key = transposed(ranks(live.keys));
  const isLive = transposed(live.keys);
  const candidates = plan.causal ? isLive.and(key.less(placeOf(blockStarts(Q, plan.block), live))) : isLive;
  const probes = means(blocks, Q);
  const weights = softmaxOver(candidates, scoresOf(probes.mul(plan.temper), K, plan));
  const listed = weights.mul(countTrue(live.keys, 2)).greater(plan.threshold).or(nearKeys(tokens, plan));

  const isEarlier = (): Value => key.lessOrEqual(placeOf(ranks(live.queries), live));
  const sees = forEachQuery(listed, blocks).and(plan.causal ? isLive.and(isEarlier()) : isLive);
  const logits = scoresOf(Q, K, plan);
  if (plan.tail === 'drop') return mixValues(softmaxOver(sees, logits), V);

  // The landmark is spelt out as the keys that it stands for, each with the probe's logit and the query's shift.
  const restProbes = plan.causal ? trailingMeans(tokens, plan.block) : probes;
  const meanKeys = repeatHeads(means(candidates.cast('float32').expand([1, 1, blocks.dim(2), 1]), K), Q);
  const spread = (rows: Value): Value => transposed(blocks).matmul(rows);
  const scoreRows = (rows: Value, keys: Value): Value => capped(scaled(rows, plan).mul(keys).sum(3), plan);
  const ofProbe = scoresOf(restProbes, K, plan).sub(scoreRows(restProbes, meanKeys));
  const estimates = spread(ofProbe).add(scoreRows(Q, spread(meanKeys)));
  const rest = forEachQuery(candidates.and(listed.not()), blocks);
  return mixValues(softmaxOver(sees.or(rest), sees.where(logits, estimates)), V);
}

/** For each block, the mean of up to `size` live queries that end with its first one. */
function trailingMeans({ Q, live }: LiveTokens, size: number): Value {
  const behind = blockStarts(Q, size).sub(transposed(ranks(live.queries)));
  const members = behind.greater(-1).and(behind.less(size)).and(transposed(live.queries));
  return means(members.cast('float32'), Q);
}
