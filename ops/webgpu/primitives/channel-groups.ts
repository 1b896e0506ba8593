// Sorting the channels of blocks of queries, and merging neighbours in that order.
import { hashBits } from '../../methods/distr-attn/attributes.js';
import { elementwise } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { pointRoles, type Points, points } from './points.js';

const findSortKeys = elementwise(
  'find sort keys of channels',
  { ...pointRoles, block: 'int', hashes: 'int', seed: 'int', keys: 'outputTable' },
  /* wgsl */ `
    let first = row * u.block;
    let count = min(u.block, pointCount(at) - first);
    var place = 0;
    var sum = 0.0;
    for (var bit = 0; bit < select(1, ${hashBits}, u.hashes != 0); bit++) {
      sum = 0;
      for (var r = 0; r < count; r++) { sum += signOf(r, bit) * rows(positionOf(first + r), column); }
      place = 2 * place + ((place & 1) ^ i32(sum > 0));
    }
    set_keys(row, column, bitcast<i32>(select(sum, f32(place), u.hashes != 0)));`,
  /* wgsl */ `${points}
    // The top bit of a draw of ops/shared/random.ts.
    fn signOf(row: i32, bit: i32) -> f32 {
      var bits = u32(u.seed) + u32(row * ${hashBits} + bit + 1) * 0x9e3779b9u;
      bits = (bits ^ (bits >> 16)) * 0x85ebca6bu;
      bits = (bits ^ (bits >> 13)) * 0xc2b2ae35u;
      return select(-1.0, 1.0, u.hashes == 0 || (bits >> 31) != 0);
    }`,
);

const sort = elementwise(
  'sort channels',
  { keys: 'table', orders: 'outputTable' },
  /* wgsl */ `
    let own = bitcast<f32>(keys(row, column));
    var place = 0;
    for (var other = 0; other < u.gridColumns; other++) {
      let key = bitcast<f32>(keys(row, other));
      place += i32(other != column && select((key < own), (key <= own), other < column));
    }
    set_orders(row, place, column);`,
);

/** A table with a row of channels for each block, sorted by their sums over its live queries or by a hash. */
export function sortChannels(
  gpu: Recorder,
  queries: Points,
  by: { block: number; hashes: boolean; seed: number },
): View {
  const { heads, rows, columns } = queries.rows;
  const [keys, orders] = [0, 1].map(() => gpu.table(heads, ceilDiv(rows, by.block), columns));
  gpu.forEach(findSortKeys, keys, { ...queries, ...by, keys });
  gpu.forEach(sort, orders, { keys, orders });
  return orders;
}

/** Sums the first `taken` channels of each run of `size` in an order, for the points from rank `first`. */
export const mergeChannels = elementwise(
  'merge channels',
  { ...pointRoles, order: 'table', first: 'int', size: 'int', taken: 'int', averages: 'int', merged: 'output' },
  /* wgsl */ `
    let start = column * u.size;
    let count = min(u.taken, u.rows.columns - start);
    var sum = 0.0;
    for (var m = start; m < start + count; m++) { sum += rows(positionOf(u.first + row), order_or(0, m, m)); }
    set_merged(row, column, sum / select(1, f32(count), u.averages != 0));`,
  points,
);

/** Puts rows that are in rank order at their positions. Those that are not live become zeros, unless `keepsOthers`. */
export const restoreOrder = elementwise(
  'restore order',
  { ...pointRoles, keepsOthers: 'int', output: 'output' },
  'set_output(positionOf(row), column, select(0, rows(row, column), row < pointCount(at) || u.keepsOthers != 0));',
  points,
);
