// Attention whose weights are zero below a threshold. The search for τ reads a row many times, so scores are stored, for
// as many queries at a time as fit a fixed budget.
import { kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, rowsOf, type View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import { productTile, tileProduct } from '../wgsl/tile-product.js';
import { multiply } from './algebra.js';
import type { Attention } from './attention/tokens.js';

/**
 * Column 0 of a tag is its token's place. A pair is kept if its places are at most `reach` apart, one of them is below
 * `globals`, or the other columns have a positive product.
 */
export interface PairTest {
  queryTags: View;
  keyTags: View;
  reach: number;
  globals: number;
}

const mostScores = 2 ** 24;
const lowest = -1e38;

const scoreKeptPairs = kernel(
  'score kept pairs',
  {
    q: 'input',
    k: 'input',
    mask: 'input',
    queryTags: 'input',
    keyTags: 'input',
    scores: 'output',
    reach: 'float',
    globals: 'float',
    scale: 'float',
    /** Row 0 sees the keys before this one, and each further row one more. */
    limit: 'int',
    /** What a pair that is not kept gets. No score is lower. */
    floor: 'float',
  },
  /* wgsl */ `${reductions}
    var<private> isTesting: bool;
    fn left(i: i32, c: i32) -> f32 { if (isTesting) { return queryTags(i, c + 1); } return q(i, c); }
    fn right(j: i32, c: i32) -> f32 { if (isTesting) { return keyTags(j, c + 1); } return k(j, c); }
    ${tileProduct({ element: 'left(i, k)', alongDepth: 'true' }, { element: 'right(i, k)', alongDepth: 'true' })}

    fn isKept(pair: vec2i, verdict: f32) -> bool {
      if (pair.y >= u.limit + pair.x || (has_mask() && mask_bits(0, pair.y) == 0)) { return false; }
      if (!has_queryTags()) { return true; }
      let places = vec2f(queryTags(pair.x, 0), keyTags(pair.y, 0));
      return verdict > 0 || abs(places.x - places.y) <= u.reach || min(places.x, places.y) < u.globals;
    }

    fn run(at: Plane, part: i32) {
      let size = vec2i(u.scores.rows, u.scores.columns);
      let corner = cornerOf(part, size);
      isTesting = true;
      let verdicts = tileProduct(corner, size, 0, u.queryTags.columns - 1);
      var kept = 0u;
      for (var n = 0; n < 16; n++) {
        let pair = placeOf(corner, n);
        if (all(pair < size) && isKept(pair, verdicts[n & 3][n >> 2])) { kept |= 1u << u32(n); }
      }
      isTesting = false;
      let products = tileProduct(corner, size, 0, agreed(select(0, u.q.columns, maxOfAll(f32(kept)) > 0)));
      for (var n = 0; n < 16; n++) {
        let pair = placeOf(corner, n);
        let score = max(u.scale * products[n & 3][n >> 2], u.floor);
        if (all(pair < size)) { set_scores(pair.x, pair.y, select(u.floor, score, ((kept >> u32(n)) & 1) != 0)); }
      }
    }`,
);

/**
 * A workgroup for each query. A lane owns every 64th place of the row, and packs the keys that can still get weight into
 * the first of them. τ is measured from the row's top, and found by Newton's method on the p-norm of the excess.
 */
const mixByEntmax = kernel(
  'mix by entmax',
  { scores: 'output', keys: 'output', v: 'input', output: 'output', alpha: 'float' },
  /* wgsl */ `${reductions}
    var<workgroup> ends: array<i32, LANES>;

    fn keyAt(row: i32, i: i32) -> u32 { return keys_data[keys_index(row, i)]; }

    // excess^p and excess^(p − 1)
    fn powersOf(excess: f32) -> vec2f {
      if (excess <= 0) { return vec2f(); }
      var slope = select(1, excess, u.alpha == 1.5);
      if (u.alpha != 1.5 && u.alpha != 2) { slope = pow(excess, 1 / (u.alpha - 1) - 1); }
      return vec2f(slope * excess, slope);
    }

    fn run(at: Plane, row: i32) {
      var top = ${lowest / 2}f;
      for (var j = lane; j < u.scores.columns; j += LANES) { top = max(top, scores(row, j)); }
      top = maxOfAll(top);
      var end = lane;
      for (var j = lane; j < u.scores.columns; j += LANES) {
        let x = (scores(row, j) - top) * (u.alpha - 1);
        if (x <= -1) { continue; }
        set_scores(row, end, x);
        set_keys_bits(row, end, u32(j));
        end += LANES;
      }

      var tau = -1.0;
      for (var n = 0; n < 50; n++) {
        var own = vec2f();
        for (var i = lane; i < end; i += LANES) { own += powersOf(scores(row, i) - tau); }
        let sums = max(sumOverLanes(own.xyxy).xy, vec2f(1e-30));
        let step = (sums.x - pow(sums.x, 2 - u.alpha)) / sums.y;
        tau += step;
        if (agreed(i32(step > 1e-6 * -tau)) == 0) { break; }
      }

      var mass = 0.0;
      var left = lane;
      for (var i = lane; i < end; i += LANES) {
        let weight = powersOf(scores(row, i) - tau).x;
        if (weight == 0) { continue; }
        mass += weight;
        set_scores(row, left, weight);
        set_keys_bits(row, left, keyAt(row, i));
        left += LANES;
      }
      ends[lane] = left;
      storageBarrier();
      mass = max(sumOfAll(mass), 1e-30);
      workgroupBarrier();

      for (var c = lane; c < u.v.columns; c += LANES) {
        var total = 0.0;
        for (var owner = 0; owner < LANES; owner++) {
          var sum = 0.0;
          for (var i = owner; i < ends[owner]; i += LANES) { sum += scores(row, i) * v(i32(keyAt(row, i)), c); }
          total += sum;
        }
        set_output(row, c, total / mass);
      }
    }`,
);

const sumSquares = kernel(
  'sum the squares of a row',
  { scores: 'input', squares: 'output' },
  /* wgsl */ `${reductions}
    fn run(at: Plane, row: i32) {
      var sum = 0.0;
      for (var j = lane; j < u.scores.columns; j += LANES) { sum += scores(row, j) * scores(row, j); }
      sum = sumOfAll(sum);
      if (lane == 0) { set_squares(row, 0, sum); }
    }`,
);

/** Hands `use` the scores of each run of queries, and a way to cut other views to those rows. */
function forEachRun(
  gpu: Recorder,
  { q, k, mask, scale, window }: Attention,
  test: PairTest | undefined,
  floor: number,
  use: (scores: View, own: (view: View) => View) => void,
): void {
  if (!gpu.batch || !q.heads) return;
  const fitting = Math.floor(mostScores / (gpu.batch * q.heads * (k.rows || 1))) || 1;
  const length = fitting > productTile ? fitting - (fitting % productTile) : fitting;
  for (let first = 0; first < q.rows; first += length) {
    const rows = Math.min(length, q.rows - first);
    const own = (view: View): View => rowsOf(view, first, rows);
    const limit = window.right === 0 ? first + 1 + k.rows - q.rows : k.rows;
    const keys = Math.max(0, Math.min(limit + rows - 1, k.rows));
    const scores = { ...gpu.workspace('scores', q.heads, Math.min(length, q.rows), k.rows), rows, columns: keys };
    const tiles = ceilDiv(rows, productTile) * ceilDiv(keys, productTile);
    const pairs = { ...test, queryTags: test && own(test.queryTags), mask, limit };
    gpu.dispatch(scoreKeptPairs, q.heads, tiles, { ...pairs, q: own(q), k, scores, scale, floor });
    use(scores, own);
  }
}

export function attendEntmax(gpu: Recorder, attention: Attention, test: PairTest | undefined, alpha: number): void {
  const { k, v, output } = attention;
  forEachRun(gpu, attention, test, lowest, (scores, own) => {
    const keys = gpu.workspace('keys', scores.heads, scores.rows, k.rows);
    gpu.dispatch(mixByEntmax, scores.heads, scores.rows, { scores, keys, v, output: own(output), alpha });
  });
}

/** The weights are the positive scores as they are. */
export function attendRelu(gpu: Recorder, attention: Attention, test: PairTest | undefined, squares: View): void {
  forEachRun(gpu, attention, test, 0, (scores, own) => {
    gpu.dispatch(sumSquares, scores.heads, scores.rows, { scores, squares: own(squares) });
    multiply(gpu, scores, attention.v, { into: own(attention.output) });
  });
}
