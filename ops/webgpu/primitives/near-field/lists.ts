// Choosing keys by their weight for a probe, and listing them with the near ones.
import { type Kernel, kernel, lanes, type Roles } from '../../engine/kernel.js';
import type { Recorder } from '../../engine/recorder.js';
import { ceilDiv, type View } from '../../engine/view.js';
import { type Scoring, scoring, scoringRoles } from '../../wgsl/logits.js';
import { reductions } from '../../wgsl/reductions.js';
import { productTile, tileProduct } from '../../wgsl/tile-product.js';
import { attend } from '../attention/attend.js';
import { landmarkSource } from '../attention/groups.js';
import { pointRoles, points } from '../points.js';
import { nearArguments, type NearField, nearKeys, nearRoles } from './near-keys.js';
import { type KeyLists, unlistedSource } from './sources.js';

const wordBits = 32;

// A tile is 32 probes and 32 candidates, and so one word for each probe.
const compare = kernel(
  'choose by probes',
  {
    ...pointRoles,
    ...nearRoles,
    ...scoringRoles,
    probes: 'input',
    logSums: 'input',
    logThreshold: 'float',
    chosen: 'outputTable',
  },
  /* wgsl */ `${points}${nearKeys}${scoring}
    ${tileProduct(
      { element: 'probes(i, k)', alongDepth: 'true' },
      { element: 'rows(positionOf(i), k)', alongDepth: 'true' },
    )}
    var<workgroup> pieces: array<vec4u, LANES>;

    fn run(at: Plane, part: i32) {
      let corner = cornerOf(part, vec2i(u.probes.rows, u.rows.rows));
      let last = nearKeys(at, corner.x + TILE - 1);
      let size = vec2i(u.probes.rows, agreed(select(pointCount(at), last.candidates, u.causal != 0)));
      if (corner.y >= size.y) { return; }
      let products = tileProduct(corner, size, 0, u.probes.columns);

      var wholes = vec4f();
      for (var i = 0; i < 4; i++) { wholes[i] = logSums(min(corner.x + 4 * team + i, size.x - 1), 0); }
      let least = vec4f(u.logThreshold - log(f32(last.live)));
      var bits = vec4u();
      for (var j = 0; j < 4; j++) {
        bits |= vec4u(scoresOf(products[j]) - wholes > least) << vec4u(u32(4 * member + j));
      }
      pieces[lane] = bits;
      workgroupBarrier();
      let block = corner.x + 4 * team + member;
      if (member >= 4 || block >= size.x) { return; }
      for (var i = 0; i < 8; i++) { bits |= pieces[8 * team + i]; }
      set_chosen(block, corner.y / TILE, i32(bits[member]));
    }`,
);

/**
 * A table with a bit for each block and key, or group if there are groups: whether it weighs enough for the block's
 * probe. The bits beyond a block's candidates are arbitrary. Scores are computed twice, so that they are never stored.
 */
export function choose(gpu: Recorder, { scale, softcap }: Scoring, near: NearField, probes: View): View {
  const { heads, rows: blocks } = probes;
  const candidates = near.groups ? { rows: near.groups.k } : near.keys;
  const tempered = { scale: scale * near.temper, softcap };

  // Only the denominators are wanted, so one column of zeros serves as values.
  const logSums = gpu.zeros(heads, blocks, 1);
  const v = gpu.zeros(1, candidates.rows.rows, 1);
  const source = near.groups ? landmarkSource({ ...near.groups, v }) : unlistedSource(near, v);
  attend(gpu, { ...tempered, q: probes, output: gpu.zeros(heads, blocks, 1), logSums }, source);

  const chosen = gpu.table(heads, blocks, ceilDiv(candidates.rows.rows, wordBits));
  const limits = { logSums, logThreshold: Math.log(near.threshold) };
  const given = { ...candidates, ...nearArguments(near), ...tempered, ...limits, probes, chosen };
  gpu.dispatch(compare, heads, ceilDiv(blocks, productTile) * chosen.columns, given);
  return chosen;
}

const listRoles = { ...nearRoles, words: 'outputTable', starts: 'outputTable' } as const;

/** A kernel that fills `KeyLists`, a workgroup for each block. `code` defines `wordOf`, the bits of 32 keys. */
export function listKernel<const R extends Roles>(name: string, roles: R, code: string): Kernel<R & typeof listRoles> {
  const source = /* wgsl */ `${reductions}${nearKeys}${code}
    fn bitsBelow(end: i32, word: i32) -> u32 { return extractBits(0xffffffffu, 0, u32(clamp(end - 32 * word, 0, 32))); }

    fn nearBits(near: NearKeys, word: i32) -> u32 {
      let window = bitsBelow(near.window.y, word) & ~bitsBelow(near.window.x, word);
      return bitsBelow(near.sinkEnd, word) | window | ~bitsBelow(near.denseFirst, word);
    }

    fn run(at: Plane, block: i32) {
      let near = nearKeys(at, block);
      let own = shareOf(0, u.words.columns);
      var count = 0u;
      for (var word = own.x; word < own.y; word++) {
        let bits = wordOf(near, block, word) & bitsBelow(near.visible, word);
        set_words(block, word, i32(bits));
        count += countOneBits(bits);
      }
      let listed = tally(i32(count));
      set_starts(block, lane, listed.before);
      if (lane == 0) { set_starts(block, LANES, listed.total); }
    }`;
  return kernel(name, { ...roles, ...listRoles }, source);
}

export function emptyLists(gpu: Recorder, { queries, keys, block }: NearField, words?: View): KeyLists {
  const { heads, rows } = queries.rows;
  const blocks = ceilDiv(rows, block);
  return {
    words: words ?? gpu.table(heads, blocks, ceilDiv(keys.rows.rows, wordBits)),
    starts: gpu.table(heads, blocks, lanes + 1),
  };
}

/** For a kernel with the table `chosen`, as `choose` gives it. */
export const isChosen = /* wgsl */ `
  fn isChosen(block: i32, index: i32) -> bool { return ((chosen_or(block, index >> 5, 0) >> u32(index & 31)) & 1) != 0; }`;

const listNearAndChosen = listKernel(
  'list keys',
  { chosen: 'table', labels: 'table' },
  /* wgsl */ `${isChosen}
    fn wordOf(near: NearKeys, block: i32, word: i32) -> u32 {
      var bits = 0u;
      if (!has_labels()) {
        bits = u32(chosen_or(block, word, 0));
      } else if (has_chosen()) {
        for (var key = 32 * word; key < min(32 * word + 32, near.live); key++) {
          bits |= u32(isChosen(block, labels(0, key))) << u32(key & 31);
        }
      }
      return nearBits(near, word) | (bits & bitsBelow(near.candidates, word));
    }`,
);

/** The near keys and the chosen ones. Without groups, the lists take the place of `chosen`. */
export function listKeys(gpu: Recorder, near: NearField, chosen?: View): KeyLists {
  const lists = emptyLists(gpu, near, near.groups ? undefined : chosen);
  const given = { ...nearArguments(near), ...lists, chosen, labels: near.groups?.labels };
  gpu.dispatch(listNearAndChosen, lists.words.heads, lists.words.rows, given);
  return lists;
}
