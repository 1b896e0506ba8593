// Keys under a bias, a mask and a band, with the tiles that these rule out skipped.
import { elementwise, kernel } from '../../engine/kernel.js';
import type { Recorder } from '../../engine/recorder.js';
import { ceilDiv, type View } from '../../engine/view.js';
import { decay, type Masking, masking, maskingArguments, maskingRoles, quarters } from '../../wgsl/logits.js';
import { reductions } from '../../wgsl/reductions.js';
import { largestNorms } from '../points.js';
import { attend, mostFewQueries, type Queries, type Source } from './attend.js';
import { tileSize } from './shapes.js';

/** Query `i` may see the keys from `i + offset − left` to `i + offset + right`. A negative width is no limit. */
export interface Window {
  left: number;
  right: number;
  /** The two words of an int64 for each entry; keys − queries if absent. */
  offset?: View;
}

export interface Keys extends Masking {
  k: View;
  v: View;
}

/** A memory that fades, for causal attention. Both are tables. */
export interface Forgetting {
  /**
   * `[heads, keys, 2]`: −Σ log f up to each key, as a whole part and 32 bits of fraction. One float cannot resolve it,
   * and a shader compiler may simplify a pair of them away.
   */
  gateSums?: View;
  /** `[heads, 1, queries]`: a query, and any later one, may skip the keys before this. */
  firstKeys?: View;
}

/** Exact attention, but for what is forgotten. */
export interface Attention extends Queries, Keys, Forgetting {
  window: Window;
}

/** The first and last key that row 0 may see, as tables or numbers. Each row moves them on by `rowStep`. */
interface Band {
  lowest?: View;
  highest?: View;
  fixedLowest?: number;
  fixedHighest?: number;
  rowStep: number;
}

const far = 2 ** 30;

/** A tile whose logits are all lowered by more than this waits for the others, which may prove it negligible. */
const deferredBelow = -100;

const findEdge = elementwise(
  'find the edge of a band',
  { offset: 'input', shift: 'int', edge: 'outputTable' },
  /* wgsl */ `
    let low = offset_bits(0, 0) + u32(u.shift);
    let high = clamp(i32(offset_bits(0, 1)), -4, 4) + (u.shift >> 31) + i32(low < offset_bits(0, 0));
    let fits = high == (i32(low) >> 31);
    set_edge(0, 0, select(select(${far}, -${far}, high < 0), clamp(i32(low), -${far}, ${far}), fits));`,
);

/** The largest logit of a tile for a score of 0, inside the band and outside it. */
const mapTiles = kernel(
  'map tiles',
  { ...maskingRoles, inside: 'outputTable', outside: 'outputTable', height: 'int', width: 'int' },
  /* wgsl */ `${reductions}${quarters}${masking}
    fn run(at: Plane, part: i32) {
      let tile = vec2i(part / u.inside.columns, part % u.inside.columns);
      let end = min(${tileSize} * (tile + 1), vec2i(u.height, u.width));
      var largest = vec2f(NEVER);
      for (var query = ${tileSize} * tile.x + team; query < end.x; query += 8) {
        for (var key = ${tileSize} * tile.y + member; key < end.y; key += 8) {
          let added = biasAt(query, key);
          largest = max(largest, vec2f(logitOf(0, added, maskAllows(query, key)), logitOf(0, added, false)));
        }
      }
      let bits = bitcast<vec4i>(maxOverLanes(largest.xyxy));
      if (lane == 0) {
        set_inside(tile.x, tile.y, bits.x);
        set_outside(tile.x, tile.y, bits.y);
      }
    }`,
);

const tokens = kernel(
  'tokens',
  {
    ...maskingRoles,
    lowest: 'table',
    highest: 'table',
    fixedLowest: 'int',
    fixedHighest: 'int',
    rowStep: 'int',
    inside: 'table',
    outside: 'table',
    queryNorms: 'table',
    keyNorms: 'table',
    gateSums: 'table',
    firstKeys: 'table',
  },
  /* wgsl */ `${masking}${decay}
    var<private> ownBand: vec2i;

    fn beginTile(at: Plane, tile: i32) -> vec2i { return min(ROWS * vec2i(tile, tile + 1), vec2i(u.queryCount)); }
    fn keyAt(index: i32) -> i32 { return index; }

    fn adjust(scores: vec4f, key: i32) -> vec4f {
      var logits = scores;
      for (var i = 0; i < 4 * i32(has_gateSums()); i++) {
        logits[i] += decayOf(clamp(ownRows[i] + ownBand.y, 0, u.k.rows - 1), key);
      }
      for (var i = 0; i < 4; i++) {
        let row = ownRows[i];
        let ahead = key - row * u.rowStep;
        let allowed = (ahead >= ownBand.x) & (ahead <= ownBand.y) & maskAllows(row, key);
        logits[i] = logitOf(logits[i], biasAt(row, key), allowed);
      }
      return logits;
    }

    fn ceilingOf(at: Plane, rows: vec2i, band: vec2i, first: i32) -> f32 {
      let ahead = vec2i(first - (rows.y - 1) * u.rowStep, first + TILE - 1 - rows.x * u.rowStep);
      let within = bitcast<f32>(inside_at(at, rows.x / TILE, first / TILE, 0));
      let beyond = bitcast<f32>(outside_at(at, rows.x / TILE, first / TILE, bitcast<i32>(u.maskQuarter)));
      return max(select(NEVER, within, (ahead.y >= band.x) & (ahead.x <= band.y)),
                 select(NEVER, beyond, (ahead.x < band.x) | (ahead.y > band.y)));
    }

    fn walk(at: Plane, rows: vec2i, split: i32) {
      let band = vec2i(lowest_at(at, 0, 0, u.fixedLowest), highest_at(at, 0, 0, u.fixedHighest));
      ownBand = band;
      let forgotten = firstKeys_at(at, 0, rows.x, 0) / TILE * TILE;
      let keys = forgotten + splitOf(u.k.rows - forgotten, split);
      let defers = has_keyNorms();
      let reach = 0.25 * abs(u.scale) * bitcast<f32>(queryNorms_at(at, 0, rows.x / TILE, 0));
      var leastTop = FLOOR;
      for (var sweep = 0; sweep <= i32(defers); sweep++) {
        if (sweep == 1) {
          let least = -maxOfAll(-min(min(top.x, top.y), min(top.z, top.w)));
          leastTop = bitcast<f32>(agreed(bitcast<i32>(least)));
        }
        for (var first = keys.x; first < keys.y; first += TILE) {
          let ceiling = ceilingOf(at, rows, band, first);
          if (ceiling < FLOOR || sweep != i32(defers && ceiling < ${deferredBelow / 4})) { continue; }
          let largest = ceiling + reach * bitcast<f32>(keyNorms_at(at, 0, first / TILE, 0));
          if (sweep == 0 || largest - leastTop >= NEGLIGIBLE) { absorb(rows, first, keys.y); }
        }
      }
    }`,
);

export function tokenSource(gpu: Recorder, keys: Keys, band: Band): Source {
  const { k, v, bias, mask } = keys;
  const rules = maskingArguments(keys);
  const values = { k, v, ...rules, fixedLowest: -far, fixedHighest: far, ...band };
  if (!bias && !mask) return { kernel: tokens, values };
  const [heads, height] = (['heads', 'rows'] as const).map((axis) => Math.max(bias?.[axis] ?? 1, mask?.[axis] ?? 1));
  const [down, across] = [ceilDiv(height, tileSize), ceilDiv(k.rows, tileSize)];
  const map = { inside: gpu.table(heads, down, across), outside: gpu.table(heads, down, across) };
  gpu.dispatch(mapTiles, heads, down * across, { ...rules, ...map, height, width: k.rows });
  return { kernel: tokens, values: { ...values, ...map } };
}

export function attendExactly(gpu: Recorder, attention: Attention): void {
  const { q, k, v, output, gateSums, firstKeys } = attention;
  if (!(q.heads && q.rows && output.columns)) return;
  const folds = q.rows === 1 && k.heads === v.heads && !gateSums && !firstKeys;
  const a = folds ? foldHeads(attention) : attention;
  const band = { ...bandOf(gpu, attention), rowStep: folds ? 0 : 1 };
  const normsOf = (rows: View): View => largestNorms(gpu, { rows }, tileSize);
  const norms = canDefer(a) ? { queryNorms: normsOf(a.q), keyNorms: normsOf(k) } : {};
  const { kernel, values } = tokenSource(gpu, a, band);
  attend(gpu, a, { kernel, values: { ...values, ...norms, gateSums, firstKeys } });
}

/** With few queries, measuring the keys would cost as much as attending to them. */
function canDefer({ q, k, bias, mask, maskValue, window }: Attention): boolean {
  const masks = !!mask || window.left >= 0 || window.right >= 0;
  const lowers = !!bias || (masks && maskValue > -Infinity && maskValue < deferredBelow);
  return lowers && q.rows > mostFewQueries && k.rows > tileSize;
}

/** Makes the single queries of the heads that share keys the rows of one head, which reads those keys once. */
function foldHeads(a: Attention): Attention {
  const [heads, rows] = [a.k.heads, a.q.heads / a.k.heads];
  const fold = <T extends View | undefined>(view: T): T =>
    view && view.heads > 1
      ? { ...view, heads, rows, headStride: view.headStride * rows, rowStride: view.headStride }
      : view;
  return {
    ...a,
    q: fold(a.q),
    output: fold(a.output),
    bias: fold(a.bias),
    mask: fold(a.mask),
    logSums: fold(a.logSums),
  };
}

export function bandOf(gpu: Recorder, { q, k, window: { left, right, offset } }: Attention): Omit<Band, 'rowStep'> {
  const fixed = (shift: number): number => Math.max(-far, Math.min(k.rows - q.rows + shift, far));
  if (!offset) return { fixedLowest: left < 0 ? -far : fixed(-left), fixedHighest: right < 0 ? far : fixed(right) };
  const find = (shift: number): View => {
    const edge = gpu.table(1, 1, 1);
    gpu.forEach(findEdge, edge, { offset, shift, edge });
    return edge;
  };
  return { lowest: left < 0 ? undefined : find(-left), highest: right < 0 ? undefined : find(right) };
}
