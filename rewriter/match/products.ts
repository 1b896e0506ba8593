// Gives the axes of attention's two products their roles.
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { type Contraction, readContraction } from '../../builder/shapes/contraction.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { divideExactly, multiply, type Sym, termsOf } from '../../builder/shapes/symbolic.js';
import { type Axes, broadcastFrom, type Factor, factorOf, hasRole, type Role, splitFactor } from '../layout/axes.js';
import { refuse } from '../refusal.js';
import { dimsOf } from './unknown.js';

/** A value, and what its axes mean. */
export interface Placed {
  name: string;
  axes: Axes;
}

interface Product extends Contraction {
  /** The labels that are summed over. */
  summed: string[];
  size(label: string): Sym;
  /** Shares a role among labels, outer first. Those of size 1 get nothing. */
  share(role: Role, labels: readonly string[]): [string, Factor[]][];
  place(side: number, factorsOfLabel: (label: string) => readonly Factor[]): Placed;
}

/** For an operand of MatMul whose rank is unknown, the shape to which it is broadcast, if the result shows that. */
function paddedDims(inference: Inference, node: NodeProto, side: number): readonly Sym[] | undefined {
  const [own, other, result] = [node.input[side], node.input[1 - side], node.output[0]].map(
    (name) => inference.facts(name).dims,
  );
  if (inference.isLegacy) return undefined;
  if (opName(node) !== 'MatMul' || own || !other || other.length < 2 || result?.length !== other.length)
    return undefined;
  return side === 0 ? result.with(-1, other.at(-2)!) : result.with(-2, other.at(-1)!);
}

function readProduct(inference: Inference, node: NodeProto): Product {
  const dims = node.input.slice(0, 2).map((name, side) => paddedDims(inference, node, side) ?? dimsOf(inference, name));
  const labels = readContraction(node, [dims[0].length, dims[1]?.length]);
  if (!labels || (opName(node) === 'Gemm' && node.input[2]))
    refuse(`its ${node.opType} is no plain product of two tensors`);
  const summed = [...new Set(labels.inputs.flat())].filter((label) => !labels.output.includes(label));
  if (!summed.length) refuse(`its ${node.opType} sums over no axis`);
  if (inference.isLegacy && summed.length > 1) refuse(`its ${node.opType} sums over several axes`);
  if (!labels.inputs.every((own) => summed.every((label) => own.includes(label))))
    refuse(`its ${node.opType} sums over an axis that only one operand has`);
  const size = (label: string): Sym => {
    const sizes = dims.map((own, side) => own[labels.inputs[side].indexOf(label)] ?? 1).filter((other) => other !== 1);
    return sizes.find((other) => typeof other === 'number') ?? sizes[0] ?? 1;
  };
  const share: Product['share'] = (role, sharers) => {
    const long = sharers.filter((label) => size(label) !== 1);
    const sizes = long.map(size);
    const pieces = splitFactor({ id: role, size: multiply(...sizes) }, sizes);
    return long.map((label, at) => [label, [pieces[at]]]);
  };
  const place: Product['place'] = (side, factorsOfLabel) => ({
    name: node.input[side],
    axes: broadcastFrom(labels.inputs[side].map(factorsOfLabel), dims[side]),
  });
  return { ...labels, summed, size, share, place };
}

export interface ValueProduct {
  weights: Placed;
  V: Placed;
  output: Placed;
}

/**
 * The product of the weights, on this side, with V. `heads` is a guess for where batch and heads share an axis.
 * Tokens may lie on several axes: in `bhxyuv,buvhd->bxyhd`, the keys are `uv` and the queries `xy`.
 */
export function readValueProduct(inference: Inference, node: NodeProto, side: number, heads?: number): ValueProduct {
  const product = readProduct(inference, node);
  const [ofWeights, ofValues] = [product.inputs[side], product.inputs[1 - side]];
  if (product.factor !== 1) refuse('the product with the values is scaled');
  if (product.summed.every((label) => product.size(label) === 1)) refuse('there is only one key');

  const channels = ofValues.filter((label) => !ofWeights.includes(label));
  const rows = ofWeights.filter((label) => !ofValues.includes(label));
  const query =
    rows.findLast((label) => opName(node) === 'Einsum' && typeof product.size(label) !== 'number') ?? rows.at(-1);
  const keys = ofWeights.filter((label) => product.summed.includes(label));
  const queries = keys.length > 1 ? rows.slice(-keys.length) : rows.filter((label) => label === query);
  const leading = ofWeights.filter((label) => !queries.includes(label) && !keys.includes(label));
  const [batch, ...headLabels] = leading;

  const factors = new Map([
    ...product.share('b', leading.slice(0, 1)),
    ...product.share('h', headLabels),
    ...product.share('i', queries),
    ...product.share('j', keys),
    ...product.share('d', channels),
  ]);
  if (leading.length === 1) factors.set(batch, batchAndHeads(product.size(batch), heads));

  const of = (label: string): readonly Factor[] => factors.get(label) ?? [];
  return {
    weights: product.place(side, of),
    V: product.place(1 - side, of),
    output: { name: node.output[0], axes: product.output.map(of) },
  };
}

/** Any split is correct. The true one lets a padding mask be seen as the same for all heads. */
function batchAndHeads(size: Sym, guess: number | undefined): Factor[] {
  const coefficients = typeof size === 'number' ? [] : [...termsOf(size).values()];
  const heads =
    [guess, ...coefficients].find((count) => count && count > 0 && divideExactly(size, count) !== undefined) ?? 1;
  return [...factorOf('b', divideExactly(size, heads) ?? size), ...factorOf('h', heads)];
}

export interface ScoreProduct {
  Q: Placed;
  K: Placed;
  factor: number;
}

/** The product of Q and K, whose result has these axes. */
export function readScoreProduct(inference: Inference, node: NodeProto, axes: Axes): ScoreProduct {
  const product = readProduct(inference, node);
  const channels = new Map(product.share('d', product.summed));
  const of = (label: string): readonly Factor[] => axes[product.output.indexOf(label)] ?? channels.get(label) ?? [];
  const sides = [0, 1].map((side) => product.place(side, of));
  const [Q, K] = hasRole(sides[0].axes, 'j') ? sides.reverse() : sides;
  if (!hasRole(K.axes, 'j') || hasRole(Q.axes, 'j') || hasRole(K.axes, 'i')) {
    refuse('its first product does not pair queries with keys');
  }
  if (!sides.every((side) => hasRole(side.axes, 'd') === channels.size > 0)) refuse('Q and K differ in width');
  return { Q, K, factor: product.factor };
}
