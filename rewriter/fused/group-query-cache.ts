// How GroupQueryAttention updates its cache, in standard nodes.
import type { Value } from '../../builder/value.js';
import { refuse } from '../refusal.js';
import type { FusedNode } from './fused-node.js';
import { appended } from './parts.js';

/** `lengths` and `offset` count each entry's tokens with and without the new ones: `[batch, 1, 1, 1]`. */
interface Step {
  keyHeads: number;
  channels: number;
  lengths: Value;
  offset: Value;
  total: Value;
  window?: number;
}

/** Pairs are keys and values. `lengths` and `offset` count rows of `attended`. */
export interface Cache {
  attended: Value[];
  present: Value[];
  lengths: Value;
  offset: Value;
}

export function appendToCache(fused: FusedNode, fresh: Value[], step: Step): Cache {
  const { keyHeads, channels, lengths, offset, total } = step;
  const past = fused.past();
  if (fused.flag('sliding_window_cache')) return slide(past, fresh, step);
  // Without a past, ORT 1.31 demands that `total` be the number of new tokens. 1.30 padded the cache up to it.
  const present = past.length
    ? past.map((x, at) => updateCache(x, fresh[at], [keyHeads, channels], offset, total))
    : fresh;
  return { attended: present, present, lengths, offset };
}

/**
 * How many of `count` tokens a sliding cache holds. When full, it drops all that the window allows at once: with 6 rows
 * and a window of 3, it holds 5, 6, 3, 4, 5, 6, 3 of the first 5 to 11 tokens.
 */
export function rowsHeld(count: Value, rows: Value, window: number): Value {
  const dropped = rows.sub(window - 1);
  const drops = count.sub(rows).add(dropped).sub(1).div(dropped).apply('Max', [0]);
  return count.sub(drops.mul(dropped));
}

/** A cache of a fixed size, which holds the last tokens from its first row on. */
function slide(past: Value[], fresh: Value[], { keyHeads, channels, lengths, offset, window }: Step): Cache {
  if (!past.length || !window) refuse('its sliding cache has no past or no window');
  const b = lengths.builder;
  const rows = past[0].dim(2);
  const tokens = fresh[0].dim(2);
  const held = rowsHeld(offset, rows, window);
  const used = held.add(tokens);

  // One row more than can be used, which so holds zeros.
  const zeroRow = rows.add(tokens);
  const attended = past.map((x, at) => updateCache(x, fresh[at], [keyHeads, channels], held, zeroRow.add(1)));
  const firstKept = used.sub(rowsHeld(lengths, rows, window));
  const row = firstKept.squeeze(3).add(b.range(rows)).apply('Min', [zeroRow]);
  return {
    attended,
    present: attended.map((x) => gatherRows(x, row, [keyHeads, channels])),
    lengths: used,
    offset: held,
  };
}

/** `row` is `[batch, 1, count]`. */
function gatherRows(cache: Value, row: Value, [heads, channels]: number[]): Value {
  const batch = cache.dim(0);
  const firstRow = cache.builder.range(batch.mul(heads)).mul(cache.dim(2)).reshape([batch, heads, 1]);
  return cache.reshape([-1, channels]).gather(firstRow.add(row));
}

/**
 * Each entry's past up to its offset, then the new tokens, then zeros, in a buffer that holds `total` tokens or as
 * many as the past one. Mostly that is a concatenation, which copies the cache only once.
 */
function updateCache(past: Value, fresh: Value, [heads, channels]: number[], offset: Value, total: Value): Value {
  const b = past.builder;
  if (past.type !== fresh.type) refuse(`its cache is of type ${past.type}`);
  const [batch, held, tokens] = [fresh.dim(0), past.dim(2), fresh.dim(2)];
  const zeroRow = held.add(tokens);
  const gathered = (): Value => {
    const rows = b.concat([past, fresh, b.scalar(0, past.type).expand([batch, heads, 1, channels])], 2);
    const [position, start] = [b.range(total.apply('Max', [held])), offset.squeeze(3)];
    const row = position.less(start).where(position, position.sub(start).add(held).apply('Min', [zeroRow]));
    return gatherRows(rows, row, [heads, channels]);
  };
  const isFull = offset.min(0).reshape([1]).equal(held).and(total.equal(zeroRow));
  return b.branch(isFull, () => appended(past, fresh), gathered);
}
