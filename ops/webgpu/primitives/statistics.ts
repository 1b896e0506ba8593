// Sums over points. Where there are more heads of points than of results, each result covers the heads that share it.
import { elementwise, kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, reshaped, transposed, type View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import { productTile, tileProduct } from '../wgsl/tile-product.js';
import { pointRoles, type Points, points } from './points.js';

const sharedHeads = /* wgsl */ `${points}
  fn sharing(at: Plane) -> i32 { return max(1, u.rows.heads / at.heads); }
  fn sharer(at: Plane, index: i32) -> Plane { return Plane(at.entry, at.head * sharing(at) + index, at.heads * sharing(at)); }`;

const addRows = elementwise(
  'sum rows',
  { terms: 'input', sums: 'output' },
  /* wgsl */ `
    var sum = 0.0;
    for (var i = 0; i < u.terms.rows; i++) { sum += terms(i, column); }
    set_sums(0, column, sum);`,
);

/** The sum of a few rows. */
export function sumRows(gpu: Recorder, terms: View): View {
  const sums = gpu.zeros(terms.heads, 1, terms.columns);
  gpu.forEach(addRows, sums, { terms, sums });
  return sums;
}

/** Σ (x − origin) yᵀ over every ⌈count / samples⌉-th point x. */
export interface Moment {
  points: Points;
  /** y is the row of these at the position of x, or if they are absent, x − origin again. */
  partners?: View;
  origin?: View;
  samples?: number;
}

const centred = (rows: string, origin: string): string =>
  `${rows}(positionOf(k * spacing), i) - select(0, ${origin}(0, i), has_${origin}())`;

const multiplyPoints = kernel(
  'sum products',
  {
    ...pointRoles,
    origin: 'input',
    partners: 'input',
    partnerOrigin: 'input',
    sums: 'output',
    samples: 'int',
    splits: 'int',
  },
  /* wgsl */ `${sharedHeads}
    var<private> spacing: i32;
    ${tileProduct(
      { element: centred('rows', 'origin'), alongDepth: 'false' },
      { element: centred('partners', 'partnerOrigin'), alongDepth: 'false' },
    )}
    fn run(at: Plane, part: i32) {
      let size = vec2i(u.rows.columns, u.partners.columns);
      let split = part % u.splits;
      let corner = cornerOf(part / u.splits, size);
      let every = max(1, ceilDiv(pointCount(at), u.samples));
      let count = ceilDiv(pointCount(at), every);
      let own = min(ceilDiv(count, u.splits) * vec2i(split, split + 1), vec2i(count));
      spacing = every;
      var products = mat4x4f();
      for (var h = 0; h < sharing(at); h++) {
        rows_start = locate_rows(sharer(at, h));
        partners_start = locate_partners(sharer(at, h));
        products += tileProduct(corner, size, own.x, own.y);
      }
      for (var n = 0; n < 16; n++) {
        let place = placeOf(corner, n);
        if (all(place < size)) { set_sums(split, place.x * size.y + place.y, products[n & 3][n >> 2]); }
      }
    }`,
);

const [pointsInSplit, mostSplits] = [128, 32];

export function sumProducts(gpu: Recorder, { points: of, partners, origin, samples }: Moment, heads: number): View {
  const [rows, columns] = [of.rows.columns, (partners ?? of.rows).columns];
  samples = Math.min(samples ?? Infinity, of.rows.rows);
  const splits = Math.min(ceilDiv(samples, pointsInSplit), mostSplits);
  const sums = gpu.zeros(heads, splits, rows * columns);
  const right = partners ? { partners } : { partners: of.rows, partnerOrigin: origin };
  const tiles = ceilDiv(rows, productTile) * ceilDiv(columns, productTile);
  gpu.dispatch(multiplyPoints, heads, tiles * splits, { ...of, origin, ...right, sums, samples, splits });
  return reshaped(splits > 1 ? sumRows(gpu, sums) : sums, heads, rows, columns);
}

/** Of each column, as `[heads, 1, columns]`. */
export interface Summary {
  mean: View;
  least: View;
  greatest: View;
  variances: View;
}

// Sums are of differences from the first point, so that a shared offset costs no precision.
const summariseColumns = kernel(
  'summarise',
  { ...pointRoles, mean: 'output', least: 'output', greatest: 'output', variances: 'output' },
  /* wgsl */ `${reductions}${sharedHeads}
    fn run(at: Plane, part: i32) {
      let first = rows4(positionOf(0), 4 * part);
      var low = first;
      var high = first;
      var sum = vec4f();
      var squares = vec4f();
      for (var h = 0; h < sharing(at); h++) {
        rows_start = locate_rows(sharer(at, h));
        for (var rank = lane; rank < pointCount(at); rank += LANES) {
          let x = rows4(positionOf(rank), 4 * part);
          low = min(low, x);
          high = max(high, x);
          sum += x - first;
          squares += (x - first) * (x - first);
        }
      }
      let count = f32(sharing(at) * pointCount(at));
      let shift = sumOverLanes(sum) / count;
      let variance = max(vec4f(), sumOverLanes(squares) / count - shift * shift);
      low = -maxOverLanes(-low);
      high = maxOverLanes(high);
      let c = 4 * part + lane;
      if (lane >= 4 || c >= u.rows.columns) { return; }
      set_mean(0, c, first[lane] + shift[lane]);
      set_least(0, c, low[lane]);
      set_greatest(0, c, high[lane]);
      set_variances(0, c, variance[lane]);
    }`,
);

/** There must be at least one point. */
export function summarise(gpu: Recorder, of: Points, heads = of.rows.heads): Summary {
  const row = (): View => gpu.zeros(heads, 1, of.rows.columns);
  const summary = { mean: row(), least: row(), greatest: row(), variances: row() };
  gpu.dispatch(summariseColumns, heads, ceilDiv(of.rows.columns, 4), { ...of, ...summary });
  return summary;
}

/** The mean squared distance of the points from their mean. */
export const totalVariance = (gpu: Recorder, { variances }: Summary): View => sumRows(gpu, transposed(variances));
