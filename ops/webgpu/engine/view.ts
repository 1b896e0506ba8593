// Strided views of device memory, which is all that drivers and primitives pass to each other.

export type Shape = readonly [batch: number, heads: number, rows: number, columns: number];

/** The first `bytes` of a buffer, a multiple of 16. */
export interface Memory {
  buffer: GPUBuffer;
  bytes: number;
}

/** `[batch, heads, rows, columns]`. Offsets count elements. A stride is 0 along an axis of size 1, which so broadcasts. */
export interface View {
  /** Absent for a table: those of a call share one buffer. */
  memory?: Memory;
  elementBytes: number;
  heads: number;
  rows: number;
  columns: number;
  start: number;
  batchStride: number;
  headStride: number;
  rowStride: number;
  columnStride: number;
}

export const ceilDiv = (a: number, b: number): number => Math.ceil(a / b);
export const roundUp = (a: number, multiple: number): number => ceilDiv(a, multiple) * multiple;

/** `packed` memory is ordered `[batch, rows, heads, columns]`. */
export function viewOf(memory: Memory | undefined, shape: Shape, elementBytes = 4, packed = false): View {
  const [batch, heads, rows, columns] = shape;
  return {
    memory,
    elementBytes,
    heads,
    rows,
    columns,
    start: 0,
    batchStride: batch > 1 ? heads * rows * columns : 0,
    headStride: heads > 1 ? (packed ? 1 : rows) * columns : 0,
    rowStride: rows > 1 ? (packed ? heads : 1) * columns : 0,
    columnStride: columns > 1 ? 1 : 0,
  };
}

export function rowsOf(view: View, first: number, rows: number): View {
  return { ...view, rows, start: view.start + first * view.rowStride, rowStride: rows > 1 ? view.rowStride : 0 };
}

export function transposed(view: View): View {
  const { rows, columns, rowStride, columnStride } = view;
  return { ...view, rows: columns, columns: rows, rowStride: columnStride, columnStride: rowStride };
}

export const columnsOf = (view: View, first: number, columns: number): View =>
  transposed(rowsOf(transposed(view), first, columns));

/** Each batch entry of a whole scratch tensor in another shape. */
export function reshaped(view: View, heads: number, rows: number, columns: number): View {
  return { ...viewOf(view.memory, [1, heads, rows, columns]), start: view.start, batchStride: view.batchStride };
}
