// Looks beyond the two products for the transposes, copies and scalings that an operator makes unnecessary.
import { readsOnlyShape } from '../../builder/graph/dead-code.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Sym } from '../../builder/shapes/symbolic.js';
import {
  type Axes,
  broadcastFrom,
  carry,
  completed,
  type Factor,
  factorsOf,
  idsOf,
  type Role,
} from '../layout/axes.js';
import { sameAxes } from '../layout/relayout.js';
import type { Placed } from './products.js';
import { walk } from './walk.js';

/** A value from which an operand is made: the operand is it times `scale`, after `passes` passes over memory. */
export interface Source extends Placed {
  scale: number;
  passes: number;
}

/** The operand itself, then what it is made from, and so on. */
export function traceOperand(inference: Inference, operand: Placed): Source[] {
  return walk([{ ...operand, scale: 1, passes: 0 }], (source) => [sourceOf(inference, source) ?? source]);
}

function sourceOf(inference: Inference, { name, axes, scale, passes }: Source): Source | undefined {
  const node = inference.producer(name);
  if (!node || !inference.facts(node.input[0] ?? '').type) return undefined;
  const op = opName(node);
  const carried = carry(inference, node, axes, 'input');
  if (carried) return { name: node.input[0], axes: carried, scale, passes: passes + Number(op === 'Transpose') };

  const input = op === 'Mul' && inference.scalar(node.input[0]) !== undefined ? 1 : 0;
  const { dims } = inference.facts(node.input[input] ?? '');
  const factor = op === 'Mul' || op === 'Div' ? inference.scalar(node.input[1 - input]) : undefined;
  const scales = !!factor && Number.isFinite(factor);
  if (!dims || !(scales || repeatsOnly(inference, node))) return undefined;
  const total = !scales ? scale : op === 'Mul' ? scale * factor : scale / factor;
  return { name: node.input[input], axes: broadcastFrom(axes, dims), scale: total, passes: passes + 1 };
}

/** Whether the node only repeats its input along axes of size 1. */
function repeatsOnly(inference: Inference, node: NodeProto): boolean {
  const [from, to] = [node.input[0], node.output[0]].map((name) => inference.facts(name ?? '').dims);
  if (!['Expand', 'Tile'].includes(opName(node)) || !from || !to) return false;
  return from.every((size, axis) => size === 1 || inference.same(size, to[axis + to.length - from.length]));
}

/** A tensor as an operator takes or gives it. */
export interface Arranged extends Placed {
  packed: boolean;
  target: Axes;
}

/** `wanted` lists the factors of batch, heads, tokens and channels. */
function arrange(placed: Placed, [b, h, t, d]: Axes): Arranged {
  const order = idsOf(placed.axes.flat());
  const packed = order !== idsOf([b, h, t, d].flat()) && order === idsOf([b, t, h, d].flat());
  return { name: placed.name, axes: placed.axes, packed, target: packed ? [b, t, h, d] : [b, h, t, d] };
}

const needsNoCopy = ({ axes, target }: Arranged): boolean => idsOf(axes.flat()) === idsOf(target.flat());

/**
 * Picks the source that leaves the least work. A role that a source lacks wholly is filled in from `required`,
 * and else left to the operator's broadcasting. Keys and values may also lack the inner pieces of the heads.
 */
export function chooseSource(
  sources: readonly Source[],
  tokens: 'i' | 'j',
  required: Axes,
): Arranged & { scale: number } {
  const options = sources.map((source) => {
    const factors = (role: Role): readonly Factor[] => {
      const own = factorsOf(source.axes, role);
      const all = own.length ? completed(own) : factorsOf(required, role);
      return role === 'h' && tokens === 'j' ? all.slice(0, all.indexOf(own.at(-1)!) + 1) : all;
    };
    const arranged = arrange(source, (['b', 'h', tokens, 'd'] as const).map(factors));
    const merit = needsNoCopy(arranged) ? 1 + 2 * source.passes + Number(sameAxes(source.axes, arranged.target)) : 0;
    return { ...arranged, scale: source.scale, merit };
  });
  return options.reduce((best, option) => (option.merit > best.merit ? option : best));
}

/**
 * The operators take their heads and queries from Q. Where such an axis of Q is dynamic, it may be 1 at run time and be
 * broadcast to that of another operand. Gives, for each axis of Q as the operator takes it, the sizes of those others.
 */
export function rivalSizes(inference: Inference, Q: Arranged, others: readonly Axes[]): Sym[][] {
  const factors = others.flat(2).filter(({ size }) => typeof size === 'number' || inference.symbols.isNamed(size));
  return Q.target.map(([own, ...more]) => {
    if (more.length || !['h', 'i'].includes(own?.id) || !inference.symbols.isGiven(own.size)) return [];
    return factors.filter(({ id, size }) => id === own.id && !inference.same(size, own.size)).map(({ size }) => size);
  });
}

/** The value that the operator should give: the product's, or that after the transpose which merges the heads. */
export function chooseOutput(inference: Inference, product: Placed): Arranged {
  const { graph } = inference;
  const arranged = (placed: Placed): Arranged =>
    arrange(
      placed,
      (['b', 'h', 'i', 'd'] as const).map((role) => factorsOf(placed.axes, role)),
    );
  for (let current = product; !graph.isOutput(current.name);) {
    const [reader, ...others] = graph.consumers(current.name).filter((node) => !readsOnlyShape(node));
    const axes =
      reader?.input[0] === current.name && !others.length && carry(inference, reader, current.axes, 'output');
    if (!axes) break;
    current = { name: reader.output[0], axes };
    if (opName(reader) === 'Transpose' && needsNoCopy(arranged(current))) return arranged(current);
  }
  return arranged(product);
}
