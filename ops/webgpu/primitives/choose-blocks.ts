// Estimating the key blocks' shares of each query block's attention, and listing those to keep.
import { smallestShare } from '../../methods/block-sparse-attn/attributes.js';
import { elementwise } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, transposed, type View } from '../engine/view.js';
import { type Scoring, scoring, scoringRoles } from '../wgsl/logits.js';
import type { BlockLists } from './attention/groups.js';
import { type Cut, cutRoles, freeBlocks } from './blocks.js';
import { pointRoles, type Points, points } from './points.js';

/** An invocation takes one key block and four query blocks. */
const weighBlocks = elementwise(
  'weigh blocks',
  {
    ...pointRoles,
    ...cutRoles,
    ...scoringRoles,
    queries: 'input',
    keyMeans: 'input',
    logMasses: 'output',
    causal: 'int',
  },
  /* wgsl */ `
    let first = row * u.block;
    let size = min(u.block, pointCount(at) - first);
    let blocks = min(4 * column + vec4i(0, 1, 2, 3), vec4i(u.queries.rows - 1));
    if (size <= 0 || (u.causal != 0 && row >= blocks.w)) { return; }
    let pools = has_keyMeans() && isFree(row, pointCount(at));
    var top = vec4f(-1e38);
    var sum = vec4f();
    for (var i = 0; i < select(size, 1, pools); i++) {
      let position = positionOf(first + i);
      var products = vec4f();
      for (var c = 0; c < u.rows.columns; c += 4) {
        var key: vec4f;
        if (pools) { key = keyMeans4(row, c); } else { key = rows4(position, c); }
        for (var n = 0; n < 4; n++) { products[n] += dot(queries4(blocks[n], c), key); }
      }
      let scores = scoresOf(products);
      let fade = exp(-min(abs(scores - top), vec4f(87)));
      sum = select(sum + fade, sum * fade + 1, scores > top);
      top = max(top, scores);
    }
    let masses = top + log(sum * f32(select(1, size, pools)));
    for (var n = 0; n < 4; n++) { set_logMasses(blocks[n], row, masses[n]); }`,
  points + freeBlocks + scoring,
);

export interface Estimate extends Scoring, Cut {
  /** The query blocks' means. */
  queries: View;
  /** If present, the keys of a free block count as their mean. */
  keyMeans?: View;
  causal: number;
}

/** The logarithm of each key block's weight for each query block, which `chooseBlocks` turns into shares. */
export function estimateMasses(gpu: Recorder, keys: Points, estimate: Estimate): View {
  const [{ heads, rows }, blocks] = [estimate.queries, ceilDiv(keys.rows.rows, estimate.block)];
  // Neighbouring invocations have neighbouring query blocks.
  const logMasses = transposed(gpu.zeros(heads, blocks, rows));
  gpu.forEach(weighBlocks, [heads, blocks, ceilDiv(rows, 4)], { ...keys, ...estimate, logMasses });
  return logMasses;
}

const selection = /* wgsl */ `${freeBlocks}
  fn normalise(row: i32, candidates: i32) {
    var top = -1e38;
    for (var m = 0; m < candidates; m++) { top = max(top, shares(row, m)); }
    var total = 0.0;
    for (var m = 0; m < candidates; m++) { total += exp(max(shares(row, m) - top, -87)); }
    for (var m = 0; m < candidates; m++) { set_shares(row, m, exp(max(shares(row, m) - top, -87)) / total); }
  }

  fn rankedShare(row: i32, m: i32) -> f32 { return select(0, shares(row, m), shares(row, m) > ${smallestShare}); }

  // The number and the sum of the shares above a level.
  fn above(row: i32, candidates: i32, level: f32) -> vec2f {
    var sums = vec2f();
    for (var m = 0; m < candidates; m++) {
      let share = rankedShare(row, m);
      sums += select(vec2f(), vec2f(1, share), share > level);
    }
    return sums;
  }

  fn wantsMore(taken: vec2f, wanted: f32) -> bool { return taken.x < wanted || (u.mass > 0 && taken.y <= u.mass); }

  // The smallest share that is picked. Bisecting on its bits, which order as it does, takes the place of a sort.
  fn lastShare(row: i32, candidates: i32, wanted: f32) -> f32 {
    var bits = vec2i(0, bitcast<i32>(2f));
    while (bits.x < bits.y) {
      let middle = bits.x + (bits.y - bits.x) / 2;
      if (wantsMore(above(row, candidates, bitcast<f32>(middle)), wanted)) { bits.y = middle; } else { bits.x = middle + 1; }
    }
    return bitcast<f32>(bits.x);
  }`;

const choose = elementwise(
  'choose blocks',
  {
    ...cutRoles,
    shares: 'output',
    given: 'input',
    queryCounts: 'table',
    keyCounts: 'table',
    lists: 'outputTable',
    lengths: 'outputTable',
    skipped: 'output',
    queries: 'int',
    keys: 'int',
    causal: 'int',
    keep: 'float',
    mass: 'float',
    reach: 'int',
  },
  /* wgsl */ `
    let live = vec2i(queryCounts_or(0, 0, u.queries), keyCounts_or(0, 0, u.keys));
    let blocks = ceilDiv(live.y, u.block);
    if (row == u.gridRows - 1) {
      // The queries that are not live list block 0 alone.
      set_lengths(row, 0, 1);
      for (var m = 1; m < blocks && u.causal == 0; m++) { set_skipped(row, m, 1); }
    }
    if (row >= ceilDiv(live.x, u.block)) { return; }

    let candidates = select(blocks, row, u.causal != 0) * i32(has_shares());
    let wanted = ceil(u.keep * f32(blocks));
    normalise(row, candidates);
    let last = lastShare(row, candidates, wanted);
    var taken = above(row, candidates, last);
    var count = 0;
    for (var m = 0; m < select(blocks, row + 1, u.causal != 0); m++) {
      var picked = m < candidates && rankedShare(row, m) > last;
      if (m < candidates && rankedShare(row, m) == last && wantsMore(taken, wanted)) {
        picked = true;
        taken += vec2f(1, last);
      }
      let pinned = !isFree(m, live.y) || row >= freeBlocks(live.x).y;
      if (picked || pinned || abs(m - row) <= u.reach || (has_given() && given_bits(row, m) != 0)) {
        set_lists(row, count, m);
        count++;
      } else {
        set_skipped(row, m, 1);
      }
    }
    set_lengths(row, 0, count);`,
  selection,
);

/** A query block lists the union of these and the pinned blocks. Under causality it lists no later block. */
export interface BlockChoice extends Cut {
  causal: number;
  /** The blocks with the largest shares: the fraction `keep` of all, or if that is more, enough to pass `mass`. */
  shares?: View;
  keep: number;
  mass: number;
  /** The blocks at most this far from its own number. */
  reach: number;
  /** bool `[heads, query blocks, key blocks]` */
  given?: View;
}

/** `skipped` is 1 for the candidates that are not listed. */
export function chooseBlocks(
  gpu: Recorder,
  queries: Points,
  keys: Points,
  choice: BlockChoice,
): BlockLists & { skipped: View } {
  const { heads } = queries.rows;
  const [lines, blocks] = [ceilDiv(queries.rows.rows, choice.block) + 1, ceilDiv(keys.rows.rows, choice.block)];
  const chosen = {
    lists: gpu.table(heads, lines, blocks),
    lengths: gpu.table(heads, lines, 1),
    skipped: gpu.zeros(heads, lines, blocks),
  };
  const live = {
    queryCounts: queries.counts,
    keyCounts: keys.counts,
    queries: queries.rows.rows,
    keys: keys.rows.rows,
  };
  gpu.forEach(choose, chosen.lengths, { ...choice, ...live, ...chosen });
  return chosen;
}
