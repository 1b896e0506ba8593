// docs/operators/block-sparse-attn.md has the formulas.
import { type Plan, planOf, type Values } from '../../methods/block-sparse-attn/attributes.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { multiply, subtract } from '../primitives/algebra.js';
import { attend } from '../primitives/attention/attend.js';
import { type Blocking, listedSource, shownSource } from '../primitives/attention/groups.js';
import { addTail, skippedShares } from '../primitives/block-tails.js';
import { poolBlocks } from '../primitives/blocks.js';
import { chooseBlocks, estimateMasses } from '../primitives/choose-blocks.js';
import { attendNear } from '../primitives/near-field/attend-near.js';
import type { Points } from '../primitives/points.js';
import { sortIntoBlocks } from '../primitives/sort-blocks.js';
import { summarise, sumProducts } from '../primitives/statistics.js';
import { describe, fits, type Operands, reject, viewAs } from '../tensors.js';
import { approximate, dotProductMetric, type Live, metricSamples } from './approximation.js';
import type { Call } from './driver.js';

export function BlockSparseAttn(call: Call, values: Values): void {
  const plan = planOf(values, call.operands.has('block_mask'));
  if (plan.select === 'probes' && plan.tail === 'rectified')
    reject('attribute tail', 'corrected, landmarks or drop with select=probes', plan.tail);
  if (plan.causal && plan.tail === 'rectified')
    reject('attribute tail', 'corrected, landmarks or drop if causal', plan.tail);
  if (plan.select === 'probes') return attendByProbes(call, plan);
  approximate(call, values, plan.block, (live) =>
    attendToBlocks(call, plan.sorts ? sorted(call.gpu, live, plan) : live, plan),
  );
}

function attendByProbes(call: Call, plan: Plan): void {
  const { gpu, attention, operands } = call;
  if (operands.get('block_mask', ['bool'])) reject('block_mask', 'absent with select=probes', 'given');
  const steps = (live: Live): void => {
    const queries = plan.sorts ? sortQueries(gpu, live, plan) : live.queries;
    attendNear(gpu, attention, { ...plan, queries, keys: live.keys, dropsRest: plan.tail === 'drop' });
  };
  approximate(call, plan, plan.block, steps, { takesChunks: true });
}

function blockMaskOf(operands: Operands, block: number): View | undefined {
  const mask = operands.get('block_mask', ['bool']);
  if (!mask) return undefined;
  const { batch, q, k } = operands;
  const full = [batch, q.heads, ceilDiv(q.rows, block), ceilDiv(k.rows, block)];
  if (mask.dims.length !== 4 || !full.every((size, axis) => fits(mask.dims[axis], size))) {
    operands.rejectShape('block_mask', `of rank 4 and broadcastable to ${describe(full)}`);
  }
  return viewAs(mask, mask.dims);
}

function sorted(gpu: Recorder, live: Live, plan: Plan): Live {
  const keys = sortIntoBlocks(gpu, live.keys, plan, dotProductMetric(gpu, live));
  return { queries: sortQueries(gpu, live, plan), keys, values: { ...keys, rows: live.values.rows } };
}

/** What all keys have in common changes no weight, so queries are compared by the centred keys. */
function sortQueries(gpu: Recorder, { queries, keys }: Live, plan: Plan): Points {
  const centred = { points: keys, origin: summarise(gpu, keys).mean, samples: metricSamples };
  return sortIntoBlocks(gpu, queries, plan, sumProducts(gpu, centred, keys.rows.heads));
}

function attendToBlocks({ gpu, attention: a, operands }: Call, { queries, keys, values }: Live, plan: Plan): void {
  const { block, tail, causal } = plan;
  const [rectifies, corrects] = [tail === 'rectified', tail === 'corrected'];
  const [q, k] = [queries, keys].map((points) =>
    poolBlocks(gpu, points, block, { deviates: rectifies && !!plan.gate }),
  );
  const means = tail === 'drop' ? undefined : { k: k.means, v: poolBlocks(gpu, values, block).means, sizes: k.sizes };

  const estimate = { ...plan, scale: a.scale, queries: q.means, keyMeans: plan.poolsKeys ? k.means : undefined };
  const shares = plan.keep || plan.mass || rectifies || corrects ? estimateMasses(gpu, keys, estimate) : undefined;
  const reach = plan.window || causal ? ceilDiv(plan.window, block) : -1;
  const given = blockMaskOf(operands, block);
  const { skipped, ...lists } = chooseBlocks(gpu, queries, keys, { ...plan, shares, reach, given });

  const tokens = { k: a.k, v: a.v, keyCounts: keys.counts };
  const byToken = { queryBlock: block, queryCounts: queries.counts, keyBlock: block, keyOrder: keys.positions };
  const byLandmark = { ...byToken, keyBlock: 1, keyOrder: undefined };
  const sources = [listedSource(tokens, byToken, lists, !!causal)];
  if (means && !rectifies) sources.push(shownSource(means, byLandmark, skipped));
  const rules = { ...a, emptyRowsAreNan: false };
  attend(gpu, { ...rules, queryOrder: queries.positions }, ...sources);
  if (!means || !shares || !(rectifies || corrects)) return;

  /** The attention of each block's mean query over what the block skips. */
  const overSkipped = (what: typeof tokens | typeof means, blocking: Blocking): View => {
    const output = gpu.zeros(a.q.heads, q.means.rows, a.v.columns);
    const source = shownSource(what, { ...blocking, queryBlock: 1, queryCounts: undefined }, skipped);
    attend(gpu, { ...rules, q: q.means, output }, source);
    return output;
  };
  const weights = skippedShares(gpu, shares, skipped, q, k);
  const shifts = rectifies
    ? multiply(gpu, weights, means.v)
    : subtract(gpu, overSkipped(tokens, byToken), overSkipped(means, byLandmark));
  addTail(gpu, queries, { block, weights, shifts, rectifies }, a.output);
}
