// The near field's sources of keys for the online softmax: one for blocks of queries, and one for their probes.
import { kernel } from '../../engine/kernel.js';
import type { View } from '../../engine/view.js';
import type { Source } from '../attention/attend.js';
import { tilesOfBlocks } from '../attention/groups.js';
import { nearArguments, type NearField, nearKeys, nearRoles } from './near-keys.js';

/** The keys of each block of queries, as tables `[heads, blocks, …]`. */
export interface KeyLists {
  /** A bit for each live key, by rank. */
  words: View;
  /** The words fall into 64 equal runs. This has the number of listed keys before each run, and then of all. */
  starts: View;
}

/** Rows of `k` and `v` for each block of queries: those of its list, or else `count` from row `block · step` on. */
export interface BlockRows extends Partial<KeyLists> {
  k: View;
  v: View;
  count?: number;
  step?: number;
  /** A table of the row of each rank. */
  keyOrder?: View;
  /** Whether a query sees only the rows up to its own token. */
  causal?: number;
  /** `[heads, blocks, count]`: what is added to each logit, in quarters. */
  logWeights?: View;
  /** Whether the rows add to the numerator alone. Another source must then give the denominator. */
  correctsOnly?: boolean;
}

const blockRows = kernel(
  'the rows of a block',
  {
    words: 'table',
    starts: 'table',
    keyOrder: 'table',
    queryCounts: 'table',
    logWeights: 'input',
    queryBlock: 'int',
    count: 'int',
    step: 'int',
    causal: 'int',
    correctsOnly: 'int',
  },
  /* wgsl */ `${tilesOfBlocks}
    var<workgroup> tileRows: array<i32, TILE>;
    var<private> ownBlock: i32;

    fn liveQueries(at: Plane) -> i32 { return queryCounts_at(at, 0, 0, u.queryCount); }
    fn beginTile(at: Plane, tile: i32) -> vec2i { return tileOfBlocks(tile, liveQueries(at)); }
    fn keyAt(index: i32) -> i32 { return tileRows[index % TILE]; }

    fn rankOfListed(index: i32) -> i32 {
      var share = 0;
      for (var stride = LANES / 2; stride > 0; stride /= 2) {
        share += select(0, stride, starts(ownBlock, share + stride) <= index);
      }
      var before = index - starts(ownBlock, share);
      var word = share * ceilDiv(u.words.columns, LANES);
      var bits = words(ownBlock, word);
      while (countOneBits(bits) <= before) {
        before -= countOneBits(bits);
        word++;
        bits = words(ownBlock, word);
      }
      for (; before > 0; before--) { bits &= bits - 1; }
      return 32 * word + firstTrailingBit(bits);
    }

    fn adjust(scores: vec4f, index: i32) -> vec4f {
      var logits = scores;
      if (has_logWeights()) { logits = max(scores + logWeights(ownBlock, index), vec4f(NEVER)); }
      let isLater = ownQueries + u.k.rows - u.q.rows < vec4i(keyAt(index));
      return select(logits, vec4f(NEVER), isLater & vec4<bool>(u.causal != 0));
    }

    fn walk(at: Plane, rows: vec2i, split: i32) {
      if (rows.x >= liveQueries(at)) { return; }
      let block = rows.x / u.queryBlock;
      ownBlock = block;
      let keys = splitOf(starts_at(at, block, LANES, u.count), split);
      for (var first = keys.x; first < keys.y; first += TILE) {
        workgroupBarrier();
        if (lane < min(TILE, keys.y - first)) {
          var rank = block * u.step + first + lane;
          if (has_words()) { rank = rankOfListed(first + lane); }
          tileRows[lane] = keyOrder_or(0, rank, rank);
        }
        workgroupBarrier();
        absorb(rows, first, keys.y);
      }
      if (u.correctsOnly != 0) { total = vec4f(); }
    }`,
);

/** A query that is not live sees nothing. */
export function blockSource({ queries, block }: NearField, rows: BlockRows): Source {
  return { kernel: blockRows, values: { ...rows, queryCounts: queries.counts, queryBlock: block }, queryBlock: block };
}

const unlisted = kernel(
  'unlisted keys',
  { ...nearRoles, words: 'table', keyOrder: 'table' },
  /* wgsl */ `${nearKeys}
    var<private> ownCandidates: vec4i;

    fn beginTile(at: Plane, tile: i32) -> vec2i { return min(ROWS * vec2i(tile, tile + 1), vec2i(u.queryCount)); }
    fn keyAt(index: i32) -> i32 { return keyOrder_or(0, index, index); }

    fn adjust(scores: vec4f, index: i32) -> vec4f {
      var bits = vec4i();
      for (var i = 0; i < 4; i++) { bits[i] = words_or(ownRows[i], index >> 5, 0); }
      let isListed = (bits & vec4i(1 << u32(index & 31))) != vec4i();
      return select(scores, vec4f(NEVER), isListed | (vec4i(index) >= ownCandidates));
    }

    fn walk(at: Plane, rows: vec2i, split: i32) {
      for (var i = 0; i < 4; i++) { ownCandidates[i] = nearKeys(at, ownRows[i]).candidates; }
      let keys = splitOf(nearKeys(at, rows.y - 1).candidates, split);
      for (var first = keys.x; first < keys.y; first += TILE) { absorb(rows, first, keys.y); }
    }`,
);

/** For queries that are probes, one for each block: the block's candidates, but for those in `lists`. */
export function unlistedSource(near: NearField, v: View, lists?: KeyLists): Source {
  const { rows: k, positions: keyOrder } = near.keys;
  return { kernel: unlisted, values: { ...nearArguments(near), k, v, keyOrder, words: lists?.words } };
}
