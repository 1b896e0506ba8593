// Cutting tokens into blocks. docs/operators/block-sparse-attn.md has the formulas.
import { elementwise } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { pointRoles, type Points, points } from './points.js';

/** Blocks of `block` live tokens. Those that hold any of the first `sink` or last `dense` are pinned, the rest free. */
export interface Cut {
  block: number;
  sink: number;
  dense: number;
}

export const cutRoles = { block: 'int', sink: 'int', dense: 'int' } as const;

export const freeBlocks = /* wgsl */ `
  fn freeBlocks(live: i32) -> vec2i {
    let first = u.sink / u.block + i32(u.sink % u.block > 0);
    return vec2i(first, select(ceilDiv(live, u.block), max(0, live - u.dense) / u.block, u.dense > 0));
  }
  fn isFree(block: i32, live: i32) -> bool { return block >= freeBlocks(live).x && block < freeBlocks(live).y; }`;

/** A row for each block, and zeros past the last. */
export interface Pooled {
  means: View;
  /** `[heads, 1, blocks]` */
  sizes: View;
  /** The mean of |x − mean| */
  deviations?: View;
}

// Summing differences from the first point gives equal points exactly their own mean.
const average = elementwise(
  'pool blocks',
  { ...pointRoles, block: 'int', lag: 'int', means: 'output', sizes: 'output', deviations: 'output' },
  /* wgsl */ `
    let start = row * u.block - u.lag;
    let first = max(start, 0);
    let size = min(start + u.block, pointCount(at)) - first;
    if (size <= 0) { return; }
    if (column == 0) { set_sizes(0, row, f32(size)); }
    if (column >= u.rows.columns) { return; }
    let anchor = rows(positionOf(first), column);
    var sum = 0.0;
    for (var i = 1; i < size; i++) { sum += rows(positionOf(first + i), column) - anchor; }
    let mean = anchor + sum / f32(size);
    set_means(row, column, mean);
    if (!has_deviations()) { return; }
    sum = 0;
    for (var i = 0; i < size; i++) { sum += abs(rows(positionOf(first + i), column) - mean); }
    set_deviations(row, column, sum / f32(size));`,
  points,
);

/** With a `lag`, each block starts that many points earlier. */
export function poolBlocks(gpu: Recorder, of: Points, block: number, { deviates = false, lag = 0 } = {}): Pooled {
  const [heads, blocks, columns] = [of.rows.heads, ceilDiv(of.rows.rows, block), of.rows.columns];
  const rows = (): View => gpu.zeros(heads, blocks, columns);
  const pooled = { means: rows(), sizes: gpu.zeros(heads, 1, blocks), deviations: deviates ? rows() : undefined };
  gpu.forEach(average, [heads, blocks, columns || 1], { ...of, block, lag, ...pooled });
  return pooled;
}
