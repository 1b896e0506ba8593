// One softmax over any sources of keys.
import type { Engine } from '../../engine/engine.js';
import type { Arguments, Kernel } from '../../engine/kernel.js';
import type { Recorder } from '../../engine/recorder.js';
import { ceilDiv, rowsOf, type View } from '../../engine/view.js';
import type { Scoring } from '../../wgsl/logits.js';
import { fewQueries, manyQueries, mostChunks, type Shape, tileSize } from './shapes.js';
import { attentionKernel, mergeSplits } from './softmax.js';

export interface Queries extends Scoring {
  q: View;
  /** float32 */
  output: View;
  /** A table of the rows of `q` and `output` to use, −1 for none. All, in order, if absent. */
  queryOrder?: View;
  emptyRowsAreNan?: boolean;
  /** Gets the logarithm of each row's denominator. */
  logSums?: View;
  /** Whether that is −∞ for a row that sees nothing. Our own shaders cannot compute with it, and get the lowest float. */
  emptyLogsAreInfinite?: boolean;
}

export interface Source {
  kernel: Kernel;
  values: Arguments & { k: View; v: View };
  /** If set, no tile of queries spans two blocks of this many. */
  queryBlock?: number;
}

export const mostFewQueries = 8;
const [quietNan, minusInfinity, lowestBits] = [0x7fc00000, 0xff800000 | 0, 0xff7fffff | 0];

/** Keys are split until one entry has this many workgroups. The batch has no say, so it never changes a result. */
const wantedWorkgroups = 256;
const leastKeysInSplit = 256;

export function attend(gpu: Recorder, queries: Queries, ...sources: Source[]): void {
  const { q, output, queryOrder, logSums } = queries;
  const queryCount = queryOrder?.columns ?? q.rows;
  if (!(q.heads && queryCount && output.columns)) return;
  const passes = sources.map((source) => plan(gpu.engine, q, queryCount, source));
  const shared = { ...queries, queryCount, emptyBits: queries.emptyRowsAreNan ? quietNan : 0 };

  const rows = passes.reduce((sum, { splits }) => sum + splits * queryCount, 0);
  const merges = rows > queryCount || logSums;
  const sums = merges ? gpu.workspace('sums', q.heads, rows, output.columns) : output;
  const totals = merges ? gpu.workspace('totals', q.heads, rows, 2) : undefined;
  let first = 0;
  for (const { kernel, values, tiles, slices, splits } of passes) {
    const own = (all: View): View => rowsOf(all, first, splits * queryCount);
    const partial = totals && { output: own(sums), totals: own(totals) };
    gpu.dispatch(kernel, q.heads, tiles * slices * splits, { ...shared, ...values, ...partial, slices, splits });
    first += splits * queryCount;
  }
  const emptyLogBits = queries.emptyLogsAreInfinite ? minusInfinity : lowestBits;
  if (merges)
    gpu.forEach(mergeSplits, [q.heads, queryCount, output.columns], { ...shared, sums, totals, emptyLogBits });
}

function plan(engine: Engine, q: View, queryCount: number, { kernel, values, queryBlock }: Source) {
  const { k, v } = values;
  const block = Math.min(queryBlock ?? queryCount, queryCount);
  const shape = shapeFor(engine, block, q, k, v);
  // The queries that are not live start a block of their own.
  const tiles = queryBlock
    ? (ceilDiv(queryCount, queryBlock) + 1) * ceilDiv(queryBlock, shape.rows)
    : ceilDiv(queryCount, shape.rows);
  const slices = ceilDiv(v.columns, shape.chunks * tileSize);
  const splits = Math.floor(Math.min(wantedWorkgroups / (q.heads * tiles * slices), k.rows / leastKeysInSplit)) || 1;
  return { kernel: attentionKernel(kernel, shape), values, tiles, slices, splits };
}

function shapeFor({ f16, device }: Engine, queries: number, q: View, k: View, v: View): Shape {
  if (queries <= mostFewQueries) return fewQueries();
  const chunks = [1, 2].find((count) => v.columns <= count * tileSize) ?? mostChunks;
  // Tiles of float16 inputs lose nothing as f16. Products and sums are still float32.
  const halves = f16 && [q, k, v].every(({ elementBytes }) => elementBytes === 2);
  const isDeep = chunks > 1 && (halves || device.limits.maxComputeWorkgroupStorageSize >= 24 * 1024);
  return manyQueries(chunks, isDeep ? 2 * tileSize : tileSize, halves ? 'f16' : 'f32');
}
