// What the axes of a tensor mean for attention, and how that carries through Transpose and Reshape.
import { intsAttribute } from '../../builder/onnx/attributes.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { divideExactly, multiply, type Sym } from '../../builder/shapes/symbolic.js';
import { refuse } from '../refusal.js';

/** Batch, head, query, key, channel. */
export type Role = 'b' | 'h' | 'i' | 'j' | 'd';

/** A role, or a piece of one: splitting `h` gives the outer piece `h0` and the inner one `h1`. Never of size 1. */
export interface Factor {
  id: string;
  size: Sym;
  split?: { whole: Factor; halves: Factor[] };
}

/** For each axis, the factors merged in it, outer first. An axis of size 1 has none. */
export type Axes = readonly (readonly Factor[])[];

export const roleOf = (factor: Factor): Role => factor.id[0] as Role;
export const hasRole = (axes: Axes, role: Role): boolean => axes.flat().some((factor) => roleOf(factor) === role);
export const idsOf = (factors: readonly Factor[]): string => factors.map((factor) => factor.id).join();
export const factorOf = (role: Role, size: Sym): Factor[] => (size === 1 ? [] : [{ id: role, size }]);

/** Cuts a factor into pieces of these sizes. */
export function splitFactor(whole: Factor, [first, ...rest]: readonly Sym[]): Factor[] {
  if (!rest.length) return [whole];
  const split = { whole, halves: [] as Factor[] };
  split.halves = [first, multiply(...rest)].map((size, half) => ({ id: whole.id + half, size, split }));
  return [split.halves[0], ...splitFactor(split.halves[1], rest)];
}

function joinHalves(factors: readonly Factor[]): readonly Factor[] {
  const at = factors.findIndex(({ split }, i) => split && idsOf(factors.slice(i, i + 2)) === idsOf(split.halves));
  return at < 0 ? factors : joinHalves(factors.toSpliced(at, 2, factors[at].split!.whole));
}

/** The factors of one role in their order. */
export function factorsOf(axes: Axes, role: Role): Factor[] {
  return inOrder(axes.flat().filter((factor) => roleOf(factor) === role));
}

const inOrder = (factors: Factor[]): Factor[] => factors.sort((a, b) => (a.id < b.id ? -1 : 1));

/** Whether the chosen axes hold the keys, all of them, and nothing else. */
export function areKeyAxes(axes: Axes, chosen: readonly number[]): boolean {
  const held = inOrder(chosen.flatMap((axis) => axes.at(axis) ?? []));
  return held.length > 0 && idsOf(held) === idsOf(completed(factorsOf(axes, 'j')));
}

/** These pieces of a role, with those that are missing to make it whole. */
export function completed(pieces: readonly Factor[]): Factor[] {
  const all = [...pieces];
  for (const piece of pieces) {
    for (let part = piece; part.split; part = part.split.whole) {
      all.push(...part.split.halves.filter((half) => !all.some((other) => other.id.startsWith(half.id))));
    }
  }
  return inOrder(all);
}

export const refuseRanks = (): never => refuse('the ranks of its tensors contradict each other');

/** The axes of an operand that is broadcast to a result with these axes. */
export function broadcastFrom(axes: Axes, dims: readonly Sym[]): Axes {
  return dims.map((size, axis) => {
    const factors = size === 1 ? [] : (axes[axis + axes.length - dims.length] ?? refuseRanks());
    return factors.length === 1 ? [{ ...factors[0], size }] : factors;
  });
}

/** The axes after a reshape to `dims`, or undefined if the sizes do not show where the factors go. */
export function reshaped(inference: Inference, axes: Axes, dims: readonly Sym[]): Axes | undefined {
  const result: (readonly Factor[])[] = dims.map(() => []);
  const open = [...dims.keys()].filter((axis) => dims[axis] !== 1);
  let left = axes.flat();

  // Work inwards from both ends. A reshape keeps the element count, so the last factor or axis needs no proof.
  for (const fromEnd of [true, false]) {
    while (open.length > 1 && left.length > 1) {
      const filled = fill(inference, dims[open.at(fromEnd ? -1 : 0)!], left, fromEnd);
      if (!filled) break;
      result[(fromEnd ? open.pop() : open.shift())!] = filled.taken;
      left = filled.left;
    }
  }
  if (open.length === 1) result[open[0]] = left;
  else if (left.length === 1 && open.length) {
    const sizes = open.map((axis) => dims[axis]);
    splitFactor(left[0], sizes).forEach((piece, at) => (result[open[at]] = [piece]));
  } else if (left.length) return undefined;
  return result.map(joinHalves);
}

/** Takes factors from one end until they make up `size`, splitting the last if need be. */
function fill(
  inference: Inference,
  size: Sym,
  factors: readonly Factor[],
  fromEnd: boolean,
): { taken: Factor[]; left: Factor[] } | undefined {
  const quotient = (a: Sym, b: Sym): Sym | undefined => (inference.same(a, b) ? 1 : divideExactly(a, b));
  const left = fromEnd ? factors.toReversed() : [...factors];
  const taken: Factor[] = [];
  for (let room: Sym | undefined = size; room !== 1;) {
    const next = left.shift();
    if (!next) return undefined;
    const [remaining, excess]: (Sym | undefined)[] = [quotient(room, next.size), quotient(next.size, room)];
    if (remaining !== undefined) taken.push(next);
    else if (excess === undefined) return undefined;
    else {
      const [near, far] = fromEnd ? splitFactor(next, [excess, room]).reverse() : splitFactor(next, [room, excess]);
      taken.push(near);
      left.unshift(far);
    }
    room = remaining ?? 1;
  }
  return fromEnd ? { taken: taken.reverse(), left: left.reverse() } : { taken, left };
}

export const reshapingOps = ['Reshape', 'Squeeze', 'Unsqueeze', 'Flatten'];

export function permutationOf(node: NodeProto, rank: number): number[] {
  const axes = [...Array(rank).keys()];
  const perm = intsAttribute(node, 'perm') ?? axes.toReversed();
  return perm.length === rank && axes.every((axis) => perm.includes(axis)) ? perm : refuseRanks();
}

/** Carries axes to the input or the output of a node that only rearranges elements. Undefined for any other. */
export function carry(inference: Inference, node: NodeProto, axes: Axes, to: 'input' | 'output'): Axes | undefined {
  const [op, { dims, type }] = [opName(node), inference.facts(node[to][0])];
  const other = inference.facts(node[to === 'input' ? 'output' : 'input'][0]);
  if (op === 'Identity' || (/^Cast(Like)?$/.test(op) && type && type === other.type)) return axes;
  if (op === 'Transpose') {
    const perm = permutationOf(node, axes.length);
    return axes.map((_, axis) => axes[to === 'output' ? perm[axis] : perm.indexOf(axis)]);
  }
  return dims && reshapingOps.includes(op) ? reshaped(inference, axes, dims) : undefined;
}
