// Dense arithmetic. Operands broadcast, and one with fewer heads than the result shares them.
import { elementwise, kernel, type Roles } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import { productTile, tileProduct } from '../wgsl/tile-product.js';

/**
 * Evaluates a WGSL expression of the operands, `row` and `column` for each element of `result`, which is new unless it
 * is given. Each expression is a pipeline, so values that vary belong in the operands.
 */
export function combine(gpu: Recorder, formula: string, operands: Record<string, View | number>, into?: View): View {
  const views = Object.values(operands).filter((operand) => typeof operand !== 'number');
  const largest = (axis: 'heads' | 'rows' | 'columns'): number => Math.max(...views.map((view) => view[axis]));
  const result = into ?? gpu.zeros(largest('heads'), largest('rows'), largest('columns'));
  const roles: Roles = {};
  for (const [name, operand] of Object.entries(operands)) roles[name] = typeof operand === 'number' ? 'float' : 'input';
  const reads = Object.keys(roles).map((x) => `let ${x} = ${roles[x] === 'float' ? `u.${x}` : `${x}(row, column)`};`);
  const body = `${reads.join('\n')} set_result(row, column, ${formula});`;
  const name = `${formula} of ${Object.entries(roles).flat().join(' ')}`;
  gpu.forEach(elementwise(name, { ...roles, result: 'output' }, body), result, { ...operands, result });
  return result;
}

export const copy = (gpu: Recorder, x: View, into?: View): View => combine(gpu, 'x', { x }, into);
export const fill = (gpu: Recorder, x: number, into: View): View => combine(gpu, 'x', { x }, into);
export const subtract = (gpu: Recorder, x: View, y: View): View => combine(gpu, 'x - y', { x, y });

/** factor · x + diagonal · I */
export function scaleAndShift(gpu: Recorder, x: View, factor: number, diagonal: View | number, into?: View): View {
  return combine(gpu, 'factor * x + select(0, diagonal, row == column)', { x, factor, diagonal }, into);
}

/** factor · (a − origin) · b + diagonal · I + addend */
export interface Product {
  /** One row. */
  origin?: View;
  factor?: number;
  diagonal?: number;
  addend?: View;
  /** Whether `a` and `b` are first divided by the trace of `a`, or made zero if that is. */
  byTrace?: boolean;
  into?: View;
}

const multiplyTiles = kernel(
  'matrix product',
  {
    a: 'input',
    b: 'input',
    origin: 'input',
    addend: 'input',
    result: 'output',
    factor: 'float',
    diagonal: 'float',
    byTrace: 'int',
  },
  /* wgsl */ `${reductions}
    var<private> shrink = 1.0;
    ${tileProduct(
      { element: 'shrink * (a(i, k) - select(0, origin(0, k), has_origin()))', alongDepth: 'u.a.columnStride == 1' },
      { element: 'shrink * b(k, i)', alongDepth: 'u.b.rowStride == 1' },
    )}
    fn run(at: Plane, part: i32) {
      if (u.byTrace != 0) {
        var trace = 0.0;
        for (var i = lane; i < u.a.rows; i += LANES) { trace += a(i, i); }
        trace = sumOfAll(trace);
        shrink = select(0, 1 / trace, abs(trace) > 1e-37);
      }
      let size = vec2i(u.result.rows, u.result.columns);
      let corner = cornerOf(part, size);
      let products = tileProduct(corner, size, 0, u.a.columns);
      for (var n = 0; n < 16; n++) {
        let place = placeOf(corner, n);
        if (any(place >= size)) { continue; }
        let added = select(0, u.diagonal, place.x == place.y) + select(0, addend(place.x, place.y), has_addend());
        set_result(place.x, place.y, u.factor * products[n & 3][n >> 2] + added);
      }
    }`,
);

export function multiply(gpu: Recorder, a: View, b: View, { into, ...terms }: Product = {}): View {
  const result = into ?? gpu.zeros(Math.max(a.heads, b.heads), a.rows, b.columns);
  const tiles = ceilDiv(result.rows, productTile) * ceilDiv(result.columns, productTile);
  gpu.dispatch(multiplyTiles, result.heads, tiles, { a, b, factor: 1, ...terms, result });
  return result;
}
