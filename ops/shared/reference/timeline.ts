// Positions that skip padding, rotary embedding, and state that grows.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { SharedValues } from '../../core/definition.js';
import { at, count, largest, type Problem, type Row } from './attention.js';

type Call = Problem<Partial<SharedValues>>;

/** The live tokens of earlier calls. */
const pastLength = ({ inputs: { past_length } }: Call, b: number): number => (past_length ? at(past_length, b) : 0);

/** A bound on the live tokens of any batch entry, after the call. */
export const longest = ({ inputs, keys }: Call): number =>
  largest([0, ...Array.from(inputs.past_length?.data ?? [])]) + keys;

export function rotate({ inputs: { cos, sin } }: Call, row: Row, position: number): Row {
  if (!cos || !sin) return row;
  const half = row.length / 2;
  return row.map((x, c) => {
    const partner = c < half ? -row[c + half] : row[c - half];
    return x * at(cos, position, c % half) + partner * at(sin, position, c % half);
  });
}

/** The rows of a state input, or none in a call without state. */
export const pastRows = (call: Call, name: string, b: number, h: number): Row[] =>
  call.inputs[name] ? call.rows(name, b, h) : [];

/** The recent tokens of the state, by position. Older positions are holes. */
export function recall(call: Call, name: string, b: number, h: number): Row[] {
  const [rows, length] = [pastRows(call, name, b, h), pastLength(call, b)];
  return count(length).map((position) => rows[position - length + rows.length]);
}

/** What follows the state input `name`. Missing rows are zeros. */
export function nextState(call: Call, name: string, size: number, rowsOf: (b: number, h: number) => Row[]): Tensor {
  const [batch, heads, , channels] = call.inputs[name]!.dims;
  const data = count(batch).flatMap((b) =>
    count(heads).flatMap((head) => {
      const rows = rowsOf(b, (head * call.heads) / heads);
      return count(size).flatMap((row) => rows[row] ?? count(channels).fill(0));
    }),
  );
  return { type: 'float64', dims: [batch, heads, size, channels], data };
}

/** The same for the last `reach` of some tokens, which are given by position. */
export function nextRecent(call: Call, name: string, reach: number, tokensOf: (b: number, h: number) => Row[]): Tensor {
  const size = Math.min(reach, call.inputs[name]!.dims[2] + call.keys);
  return nextState(call, name, size, (b, h) => {
    const tokens = tokensOf(b, h);
    return count(size).map((row) => tokens[tokens.length - size + row]);
  });
}

export function nextLength(call: Call): Tensor {
  const data = count(call.batch).map((b) => pastLength(call, b) + call.unmaskedKeys(b).length);
  return { type: 'int64', dims: [call.batch], data };
}
