// One landmark for all the candidates that a block does not list.
import { elementwise } from '../../engine/kernel.js';
import type { Recorder } from '../../engine/recorder.js';
import type { View } from '../../engine/view.js';
import { quarters, scoring, scoringRoles } from '../../wgsl/logits.js';
import { attend, type Source } from '../attention/attend.js';
import type { Attention } from '../attention/tokens.js';
import { poolBlocks } from '../blocks.js';
import { pointRoles, points } from '../points.js';
import { nearArguments, type NearField, nearKeys, nearRoles } from './near-keys.js';
import { blockSource, type KeyLists, unlistedSource } from './sources.js';

/** Keys are first averaged in pools of this many, which all blocks share. */
const poolSize = 64;

// Sums are of differences from the first key, so that a shared offset costs no precision.
const averageCandidates = elementwise(
  'average candidates',
  { ...pointRoles, ...nearRoles, pools: 'input', means: 'output' },
  /* wgsl */ `
    let count = nearKeys(at, row).candidates;
    let whole = count / ${poolSize};
    let anchor = rows(positionOf(0), column);
    var sum = 0.0;
    for (var pool = 0; pool < whole; pool++) { sum += ${poolSize} * (pools(pool, column) - anchor); }
    for (var key = ${poolSize} * whole; key < count; key++) { sum += rows(positionOf(key), column) - anchor; }
    set_means(row, column, anchor + sum / f32(max(count, 1)));`,
  points + nearKeys,
);

/** The mean of each block's candidates. Without causality, all blocks share one row. */
function meanKeys(gpu: Recorder, near: NearField, blocks: number): View {
  const { heads, columns } = near.keys.rows;
  const pools = poolBlocks(gpu, near.keys, poolSize).means;
  const means = gpu.zeros(heads, near.causal ? blocks : 1, columns);
  gpu.forEach(averageCandidates, means, { ...near.keys, ...nearArguments(near), pools, means });
  return { ...means, rows: blocks };
}

// The sum over no keys has the lowest float as its logarithm.
const weighRest = elementwise(
  'weigh the rest',
  { ...scoringRoles, probes: 'input', keys: 'input', logSums: 'input', logWeights: 'output' },
  /* wgsl */ `
    var product = 0.0;
    for (var c = 0; c < u.probes.columns; c += 4) { product += dot(probes4(row, c), keys4(row, c)); }
    let whole = 0.25 * logSums(row, 0);
    set_logWeights(row, 0, select(NEVER, whole - 0.25 * scoresOf(vec4f(product)).x, whole > FLOOR));`,
  quarters + scoring,
);

/** `means` are the blocks' mean queries. */
export function summariseRest(gpu: Recorder, a: Attention, near: NearField, means: View, lists: KeyLists): Source {
  const { heads, rows: blocks } = means;
  const rules = { scale: a.scale, softcap: a.softcap };
  const k = meanKeys(gpu, near, blocks);

  // Under causality a probe sets weights, so it must end with its block's first query.
  const probes = near.causal ? poolBlocks(gpu, near.queries, near.block, { lag: near.block - 1 }).means : means;
  const v = gpu.zeros(heads, blocks, a.v.columns);
  const logSums = gpu.zeros(heads, blocks, 1);
  attend(gpu, { ...rules, q: probes, output: v, logSums }, unlistedSource(near, a.v, lists));

  const logWeights = gpu.zeros(heads, blocks, 1);
  gpu.forEach(weighRest, logWeights, { ...rules, probes, keys: k, logSums, logWeights });
  return blockSource(near, { k, v, count: 1, step: 1, logWeights });
}
