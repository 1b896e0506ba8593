// What a near field is, and the keys that a block sees whatever their weight. docs/near-field.md has the formulas.
import type { Reach } from '../../../shared/near-field.js';
import type { View } from '../../engine/view.js';
import type { Points } from '../points.js';

/** Keys that each stand for the members of a group. */
export interface Groups {
  k: View;
  v: View;
  /** `[key heads, 1, groups]` */
  sizes: View;
  /** A table `[key heads, 1, keys]` of the group of each live key, by rank. */
  labels: View;
}

/** Each block of queries has a list: its near keys, and those that its mean query, the probe, chooses. */
export interface NearField extends Reach {
  /** Their order may be sorted only if there is no window and no causality. */
  queries: Points;
  keys: Points;
  /** A key is chosen if its weight for the tempered probe is above threshold / live keys. 0 chooses none. */
  threshold: number;
  temper: number;
  /** If present, a probe weighs each key as its group's centre, and unlisted keys stay in their groups. */
  groups?: Groups;
  /** Without groups, the candidates that a block does not list become one landmark, unless this is set. */
  dropsRest?: boolean;
}

export const nearRoles = {
  queryCounts: 'table',
  keyCounts: 'table',
  allQueries: 'int',
  allKeys: 'int',
  queryBlock: 'int',
  causal: 'int',
  window: 'int',
  sink: 'int',
  dense: 'int',
} as const;

export function nearArguments({ queries, keys, block, causal, window, sink, dense }: NearField) {
  return {
    queryCounts: queries.counts,
    keyCounts: keys.counts,
    allQueries: queries.rows.rows,
    allKeys: keys.rows.rows,
    queryBlock: block,
    causal,
    // A longer window sees no more, and could overflow.
    window: Math.min(window, Math.max(queries.rows.rows, keys.rows.rows)),
    sink,
    dense,
  };
}

/**
 * Keys go by their rank among the `live` ones. A probe weighs those before `candidates`, and the block sees none from
 * `visible` on. With 100 keys and queries, blocks of 8, window 4 and sink 1, block 3 holds the queries 24 to 31:
 *
 *     key   0 | 1 … 19 | 20 … 35 | 36 … 99
 *        sink | chosen | window  | chosen      not causal
 *        sink | chosen | 20 … 31 | hidden      causal, with 24 candidates and 32 visible keys
 */
export const nearKeys = /* wgsl */ `
  struct NearKeys { live: i32, candidates: i32, visible: i32, sinkEnd: i32, window: vec2i, denseFirst: i32 }

  fn nearKeys(at: Plane, block: i32) -> NearKeys {
    let live = keyCounts_at(at, 0, 0, u.allKeys);
    let first = min(block * u.queryBlock + live - queryCounts_at(at, 0, 0, u.allQueries), live);
    let end = min(first + u.queryBlock, live);
    let isCausal = u.causal != 0;
    let window = clamp(vec2i(first - u.window, end + u.window), vec2i(), vec2i(live));
    let seesAll = end > live - u.dense;
    return NearKeys(
      live,
      select(live, first, isCausal),
      select(live, end, isCausal),
      min(u.sink, live),
      select(vec2i(), window, isCausal | (u.window > 0)),
      select(max(live - u.dense, 0), 0, seesAll),
    );
  }`;
