// Computes every logit and hides those of skipped blocks, so it matches the kernel but saves no time.
import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { capped, scaled } from '../../shared/body/attention.js';
import { means, secondMoment } from '../../shared/body/clustering.js';
import { softmaxOver } from '../../shared/body/near-field.js';
import { approximateLive, type Live } from '../../shared/body/padding.js';
import { positions, sumsBefore, transposed } from '../../shared/body/rows.js';
import { repeatHeads, sortAlong } from '../../shared/body/tokens.js';
import { type Plan, planOf, smallestShare, type Values } from './attributes.js';
import { type Blocks, cut, isFree, queryMetric, unsort } from './blocks.js';
import { attendByProbes } from './probes-body.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  const plan = planOf(values, Boolean(inputs.block_mask));
  const byProbes = plan.select === 'probes';
  const approximate = (found: Live): Value => {
    const lastKeys = (): Value => found.keys.slice(2, inputs.K.dim(2).sub(inputs.Q.dim(2)));
    const live = plan.causal ? { ...found, queries: lastKeys() } : found;
    return byProbes ? attendByProbes(inputs, live, plan) : sparseAttention(inputs, live, plan);
  };
  return approximateLive(inputs, plan, plan.block, approximate, byProbes);
}

/** Tokens in blocks, with as many heads as there are query heads. */
interface Side extends Blocks {
  rows: Value;
  means: Value;
  /** Turns a row for each block into a row for each token. */
  spread(rows: Value): Value;
}

function sideOf(rows: Value, blocks: Blocks): Side {
  const { membership } = blocks;
  return { ...blocks, rows, means: means(membership, rows), spread: (own) => transposed(membership).matmul(own) };
}

function arrange(inputs: Inputs<Value>, live: Live, plan: Plan): [queries: Side, keys: Side] {
  const [Q, K] = [live.queries.where(inputs.Q, 0), live.keys.where(inputs.K, 0)];
  const [queries, keys] = cut(
    [
      { points: Q, live: live.queries, metric: () => queryMetric(Q, K, live) },
      { points: K, live: live.keys, metric: () => secondMoment(Q, live.queries, K) },
    ],
    plan,
  );
  const membership = plan.sorts ? repeatHeads(keys.membership, Q) : keys.membership;
  return [sideOf(Q, queries), sideOf(repeatHeads(K, Q), { ...keys, membership })];
}

function sparseAttention(inputs: Inputs<Value>, live: Live, plan: Plan): Value {
  const { Q } = inputs;
  const b = Q.builder;
  const [queries, keys] = arrange(inputs, live, plan);
  const V = repeatHeads(live.keys.where(inputs.V, 0), Q);
  const meanValues = means(keys.membership, V);
  const score = (rows: Value, columns: Value): Value => capped(scaled(rows, plan).matmul(transposed(columns)), plan);
  const scoreLandmarks = (rows: Value): Value =>
    score(rows, keys.means).add(transposed(keys.membership.sum(3).apply('Log')));
  const keysOf = (blocks: Value): Value => blocks.cast('float32').matmul(keys.membership).greater(0);
  const queriesOf = (blocks: Value): Value => queries.spread(blocks.cast('float32')).greater(0);

  // Query block n is a row, and key block m a column.
  const [n, m] = [positions(queries.means.dim(2), 2), positions(keys.means.dim(2), 3)];
  const candidates = plan.causal ? m.less(keys.count).and(m.less(n)) : m.less(keys.count);
  const scored = plan.poolsKeys
    ? transposed(keysOf(isFree(m, keys))).where(keys.spread(keys.means), keys.rows)
    : keys.rows;
  const shares = softmaxOver(keysOf(candidates), score(queries.means, scored)).matmul(transposed(keys.membership));

  const reasons = [
    picked(shares, candidates, keys.count, plan),
    isFree(m, keys).not(),
    n.less(queries.firstDense).not(),
  ];
  if (plan.window || plan.causal)
    reasons.push(
      m
        .sub(n)
        .apply('Abs')
        .less(Math.ceil(plan.window / plan.block) + 1),
    );
  if (inputs.block_mask) reasons.push(inputs.block_mask);
  const kept = reasons.reduce((any, next) => any.or(next));
  const skipped = candidates.and(kept.not());

  let sees = keysOf(live.queries.where(queriesOf(kept), m.equal(0)));
  if (plan.causal)
    sees = sees.and(
      positions(Q.dim(2), 2)
        .less(positions(Q.dim(2), 3))
        .not(),
    );
  if (plan.tail === 'drop' || plan.tail === 'rectified') {
    const output = softmaxOver(sees, score(Q, keys.rows)).matmul(V);
    if (plan.tail === 'drop') return output;
    const weights = (plan.gate ? skipped.and(gate(queries, keys)) : skipped).where(shares, 0);
    return output.sub(output.mul(queries.spread(weights.sum(3)))).add(queries.spread(weights.matmul(meanValues)));
  }

  const seesLandmarks = plan.causal
    ? queriesOf(skipped)
    : live.queries.where(queriesOf(skipped), candidates.and(m.greater(0)));
  const logits = b.concat([score(Q, keys.rows), scoreLandmarks(Q)], 3);
  const output = softmaxOver(b.concat([sees, seesLandmarks], 3), logits).matmul(b.concat([V, meanValues], 2));
  if (plan.tail === 'landmarks') return output;
  const truth = softmaxOver(keysOf(skipped), score(queries.means, keys.rows)).matmul(V);
  const guess = softmaxOver(skipped, scoreLandmarks(queries.means)).matmul(meanValues);
  return output.add(queries.spread(truth.sub(guess).mul(skipped.where(shares, 0).sum(3))));
}

/** The longer of the top-k and top-p prefixes. Blocks that are not candidates sort last. */
function picked(shares: Value, candidates: Value, blocks: Value, { keep, mass }: Plan): Value {
  const [ranked, order] = sortAlong(candidates.where(shares.greater(smallestShare).where(shares, 0), -1), 3, 1);
  const topK = positions(shares.dim(3), 3).cast('float32').less(blocks.cast('float32').mul(keep));
  const before = (): Value => sumsBefore(ranked, 3);
  const prefix = mass ? topK.or(before().lessOrEqual(mass)) : topK;
  return unsort(prefix.cast('float32').expand(order.shape()), order, 3).greater(0);
}

function gate(queries: Side, keys: Side): Value {
  const deviations = (side: Side): Value => means(side.membership, side.rows.sub(side.spread(side.means)).apply('Abs'));
  const product = (rows: Value, columns: Value): Value => rows.matmul(transposed(columns)).apply('Abs');
  const error = product(deviations(queries), keys.means).add(product(queries.means, deviations(keys)));
  return product(queries.means, keys.means).greater(error);
}
