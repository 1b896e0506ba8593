// Keys that were chosen or made on the GPU: landmarks, and listed blocks. Bias, mask and band do not apply to them.
import { kernel } from '../../engine/kernel.js';
import type { View } from '../../engine/view.js';
import type { Source } from './attend.js';

/** Keys that each stand for several. */
export interface Landmarks {
  k: View;
  v: View;
  /** `[key heads, 1, keys]`: how many; one each if absent. */
  sizes?: View;
  /** A table of the rows in use; all if absent. */
  keyCounts?: View;
}

/** How ranks fall into blocks. The queries that are not live share one more line of `shown` and `lists`, the last. */
export interface Blocking {
  queryBlock: number;
  keyBlock: number;
  /** Tables of the number of live queries, and of the key of each rank. */
  queryCounts?: View;
  keyOrder?: View;
}

/** Tables of the key blocks that each query block sees, ascending, and of their number. */
export interface BlockLists {
  lists: View;
  lengths: View;
}

/** Each block of the `live` queries has tiles of its own. The other queries follow. */
export const tilesOfBlocks = /* wgsl */ `
  fn tileOfBlocks(tile: i32, live: i32) -> vec2i {
    let perBlock = ceilDiv(u.queryBlock, ROWS);
    let beyond = tile - ceilDiv(live, max(u.queryBlock, 1)) * perBlock;
    var rows = min(live + ROWS * vec2i(beyond, beyond + 1), vec2i(u.queryCount));
    if (beyond < 0) {
      let start = tile / perBlock * u.queryBlock;
      rows = min(start + ROWS * (tile % perBlock + vec2i(0, 1)), vec2i(min(start + u.queryBlock, live)));
    }
    return rows;
  }`;

const groups = kernel(
  'groups',
  {
    sizes: 'input',
    shown: 'input',
    keyCounts: 'table',
    queryCounts: 'table',
    keyOrder: 'table',
    lists: 'table',
    lengths: 'table',
    queryBlock: 'int',
    keyBlock: 'int',
    causal: 'int',
  },
  /* wgsl */ `${tilesOfBlocks}
    var<private> ownLines: vec4i;

    fn beginTile(at: Plane, tile: i32) -> vec2i {
      return tileOfBlocks(tile, queryCounts_at(at, 0, 0, u.queryCount) * i32(has_lists()));
    }

    fn linesOf(at: Plane, rows: vec4i) -> vec4i {
      let last = max(u.lists.rows, u.shown.rows) - 1;
      return select(vec4i(last), rows / max(u.queryBlock, 1), rows < vec4i(queryCounts_at(at, 0, 0, u.queryCount)));
    }

    // Listed blocks are walked as one sequence, so that tiles are full however small the blocks.
    fn keyAt(index: i32) -> i32 {
      var rank = index;
      if (has_lists()) { rank = lists(ownLines.x, index / u.keyBlock) * u.keyBlock + index % u.keyBlock; }
      return keyOrder_or(0, rank, rank);
    }

    fn adjust(scores: vec4f, index: i32) -> vec4f {
      var logits = scores;
      if (has_sizes()) {
        let size = sizes(0, index);
        logits = select(vec4f(NEVER), scores + 0.25 * log(max(size, 1e-30)), size > 0);
      }
      for (var i = 0; i < 4 * i32(has_shown()); i++) {
        logits[i] = select(NEVER, logits[i], shown(ownLines[i], index / u.keyBlock) != 0);
      }
      if (u.causal != 0) { logits = select(logits, vec4f(NEVER), ownQueries < vec4i(keyAt(index))); }
      return logits;
    }

    fn walk(at: Plane, rows: vec2i, split: i32) {
      ownLines = linesOf(at, ownRows);
      var count = keyCounts_at(at, 0, 0, u.k.rows);
      if (has_lists()) {
        let line = linesOf(at, rows.xxxx).x;
        let blocks = lengths_at(at, line, 0, 0);
        let pastLast = (lists_at(at, line, max(blocks - 1, 0), 0) + 1) * u.keyBlock;
        count = max(0, blocks * u.keyBlock - max(0, pastLast - count));
      }
      let keys = splitOf(count, split);
      for (var first = keys.x; first < keys.y; first += TILE) { absorb(rows, first, keys.y); }
    }`,
);

export const landmarkSource = (landmarks: Landmarks): Source => ({ kernel: groups, values: { ...landmarks } });

/** The keys whose block has a nonzero in `shown`, float32 `[heads, query blocks + 1, key blocks]`. */
export function shownSource(keys: Landmarks, blocking: Blocking, shown: View): Source {
  return { kernel: groups, values: { ...keys, ...blocking, shown } };
}

/** The keys of the listed blocks; if `causal`, only those up to the query's own position. */
export function listedSource(keys: Landmarks, blocking: Blocking, lists: BlockLists, causal: boolean): Source {
  return { kernel: groups, values: { ...keys, ...blocking, ...lists, causal }, queryBlock: blocking.queryBlock };
}
