import { paddingPenalty } from '../../core/definition.js';
import { kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import type { View } from '../engine/view.js';
import { masking, maskingArguments, maskingRoles, quarters } from '../wgsl/logits.js';
import { reductions } from '../wgsl/reductions.js';
import type { Attention } from './attention/tokens.js';
import type { Selection } from './points.js';

export interface Padding {
  /** Its positions go on with the other tokens, ascending, so they are a permutation. */
  live: Selection;
  /** Likewise the queries of a chunk on a cache, which are the last tokens and live as those are. */
  liveInChunk?: Selection;
  /** Tables of flags for the entries. If they are absent, every token is live and no entry is exact. */
  exact?: View;
  approximated?: View;
}

const listLive = kernel(
  'find padding',
  {
    ...maskingRoles,
    offset: 'input',
    exactUpTo: 'int',
    past: 'int',
    positions: 'outputTable',
    counts: 'outputTable',
    chunkPositions: 'outputTable',
    chunkCounts: 'outputTable',
    exact: 'outputTable',
    approximated: 'outputTable',
  },
  /* wgsl */ `${reductions}${quarters}${masking}
    fn isLive(key: i32) -> bool { return maskAllows(0, key) && biasAt(0, key) == 0; }
    fn isPadding(key: i32) -> bool { return logitOf(0, biasAt(0, key), maskAllows(0, key)) <= ${paddingPenalty / 4}; }

    fn run(at: Plane, part: i32) {
      let own = shareOf(0, u.positions.columns);
      var count = 0;
      var cached = 0;
      var strays = 0;
      for (var key = own.x; key < own.y; key++) {
        if (isLive(key)) {
          count++;
          cached += i32(key < u.past);
        } else if (!isPadding(key)) {
          strays++;
        }
      }
      let live = tally(count);
      let liveInCache = tally(cached).total;
      let anyStrays = tally(strays).total > 0;
      var rank = live.before;
      for (var key = own.x; key < own.y; key++) {
        let lives = isLive(key);
        let place = select(live.total + key - rank, rank, lives);
        set_positions(0, place, key);
        // The cache's live tokens come before all of the chunk's, and its padding before the chunk's padding.
        if (u.past > 0 && key >= u.past) { set_chunkPositions(0, place - select(u.past, liveInCache, lives), key - u.past); }
        rank += i32(lives);
      }
      if (lane > 0) { return; }
      let isShifted = has_offset() && (offset_bits(0, 0) != u32(u.past) || offset_bits(0, 1) != 0);
      let isExact = anyStrays || isShifted || live.total <= u.exactUpTo;
      set_counts(0, 0, live.total);
      if (u.past > 0) { set_chunkCounts(0, 0, live.total - liveInCache); }
      set_exact(0, 0, i32(isExact));
      set_approximated(0, 0, i32(!isExact));
    }`,
);

/**
 * Finds the live keys from a bias and mask of one row and head. An entry is exact if it has a key that is neither live
 * nor padding, at most `exactUpTo` live keys, or a causal offset other than keys − queries. There must be more keys
 * than `exactUpTo`, and under causality no fewer than queries.
 */
export function findPadding(gpu: Recorder, a: Attention, exactUpTo: number): Padding {
  const isCausal = a.window.right === 0;
  const offset = isCausal ? a.window.offset : undefined;
  if (!a.bias && !a.mask && !offset) return { live: {} };
  const roomFor = (tokens: number): Selection => ({ positions: gpu.table(1, 1, tokens), counts: gpu.table(1, 1, 1) });
  const past = isCausal ? a.k.rows - a.q.rows : 0;
  const live = roomFor(a.k.rows);
  const liveInChunk = past ? roomFor(a.q.rows) : undefined;
  const chunk = { past, chunkPositions: liveInChunk?.positions, chunkCounts: liveInChunk?.counts };
  const flags = { exact: gpu.table(1, 1, 1), approximated: gpu.table(1, 1, 1) };
  gpu.dispatch(listLive, 1, 1, { ...maskingArguments(a), offset, exactUpTo, ...live, ...chunk, ...flags });
  return { live, liveInChunk, ...flags };
}
