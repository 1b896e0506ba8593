// Which element of a tensor a logit depends on, carried back through the nodes that move elements.
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { axisOf } from '../../builder/shapes/facts.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { readSlice } from '../../builder/shapes/slicing.js';
import { add, multiply, type Sym, symbol } from '../../builder/shapes/symbolic.js';
import { type Axes, type Factor, permutationOf, refuseRanks, reshaped, reshapingOps } from '../layout/axes.js';

/** The position along one axis: that of the factors, plus a shift. The axis is `cropped` if it runs on beyond them. */
export interface Coordinate {
  factors: readonly Factor[];
  shift: Sym;
  cropped: boolean;
}

export type Index = readonly Coordinate[];

export const fixedAt = (shift: Sym): Coordinate => ({ factors: [], shift, cropped: true });
export const indexOver = (axes: Axes): Index => axes.map((factors) => ({ factors, shift: 0, cropped: false }));
const [origin] = indexOver([[]]);

export function positionOf({ factors, shift }: Coordinate): Sym {
  return add(
    factors.reduce<Sym>((outer, { id, size }) => add(multiply(outer, size), symbol(id)), 0),
    shift,
  );
}

/** The index into an operand of this shape that is broadcast. */
export function broadcastIndex(index: Index, dims: readonly Sym[]): Index {
  return dims.map((size, axis) => (size === 1 ? origin : (index[axis + index.length - dims.length] ?? refuseRanks())));
}

/** The index into the first input of a node that only moves elements. */
export function sourceIndex(inference: Inference, node: NodeProto, index: Index): Index | undefined {
  const op = opName(node);
  const [from, to] = [node.input[0], node.output[0]].map((name) => inference.facts(name).dims);
  if (!from || !to) return undefined;
  if (op === 'Expand') return broadcastIndex(index, from);
  if (op === 'Tile') {
    const onlyRepeatsOnes = from.every((size, axis) => size === 1 || inference.same(size, to[axis]));
    return onlyRepeatsOnes ? broadcastIndex(index, from) : undefined;
  }
  if (op === 'Transpose') return index.map((_, axis) => index[permutationOf(node, index.length).indexOf(axis)]);
  if (op === 'Slice') return beforeSlice(inference, node, index, from);
  if (op === 'Gather') {
    const [picked, axis] = [inference.scalar(node.input[1]), axisOf(node, from.length)];
    if (picked === undefined || axis === undefined) return undefined;
    const position = picked < 0 ? add(from[axis], picked) : picked;
    return broadcastIndex(index.toSpliced(axis, to.length - from.length + 1, fixedAt(position)), from);
  }
  return reshapingOps.includes(op) ? beforeReshape(inference, index, from, to) : undefined;
}

function beforeSlice(inference: Inference, node: NodeProto, index: Index, from: readonly Sym[]): Index | undefined {
  const slices = readSlice(inference.context(node));
  if (!slices?.every(({ start, step }) => start !== undefined && step === 1)) return undefined;
  const moved = index.map(({ factors, shift, cropped }, axis) => ({
    factors,
    shift: add(shift, slices[axis].start!),
    cropped: cropped || `${slices[axis].length}` !== `${from[axis]}`,
  }));
  return broadcastIndex(moved, from);
}

function beforeReshape(
  inference: Inference,
  index: Index,
  from: readonly Sym[],
  to: readonly Sym[],
): Index | undefined {
  const [before, after] = [from, to].map((dims) => dims.filter((size) => size !== 1));
  // The element count is kept, so one size may go unproven.
  if (before.length === after.length && before.filter((size, at) => !inference.same(size, after[at])).length <= 1) {
    const kept = index.filter((_, axis) => to[axis] !== 1);
    return from.map((size) => (size === 1 ? origin : kept.shift()!));
  }
  if (index.some(({ shift, cropped }) => cropped || shift !== 0)) return undefined;
  const axes = reshaped(
    inference,
    index.map(({ factors }) => factors),
    from,
  );
  return axes && indexOver(axes);
}
