// From the product with V back to the softmax.
import { isFloat } from '../../builder/onnx/element-type.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { horizons } from '../../common/limits.js';
import { areKeyAxes, type Axes, broadcastFrom, carry, factorsOf, reshapingOps } from '../layout/axes.js';
import { refuse } from '../refusal.js';
import { readSoftmax, type Softmax } from './softmax.js';
import { dimsOf } from './unknown.js';
import { follow, walk } from './walk.js';

/** A node between the softmax and the product, and which of its inputs carries the weights. */
interface Hop {
  node: NodeProto;
  input: number;
}

export interface WeightPath {
  softmax: Softmax;
  /** From the product backwards. */
  hops: Hop[];
}

/** Looks through the nodes that leave attention weights as they are, or zero some of them. */
export function findWeightPath(inference: Inference, name: string): WeightPath | undefined {
  const hops: Hop[] = [];
  for (let node = inference.producer(name); node && node.output[0] === name; node = inference.producer(name)) {
    const softmax = readSoftmax(inference, node);
    if (softmax) return { softmax, hops };
    const input = weightInput(inference, node);
    if (input === undefined || hops.length === horizons.walk) return undefined;
    hops.push({ node, input });
    name = node.input[input];
  }
  return undefined;
}

export function weightInput(inference: Inference, node: NodeProto): number | undefined {
  const op = opName(node);
  const holds = (at: number, value: number): boolean => inference.scalar(node.input[at]) === value;
  if (['Identity', 'Transpose', 'Expand', ...reshapingOps].includes(op) || isFloatCast(inference, node)) return 0;
  if (op === 'Dropout') return !node.input[2] || holds(2, 0) ? 0 : undefined;
  if (op === 'Mul') return holds(1, 1) ? 0 : holds(0, 1) ? 1 : undefined;
  if (replacesInfinity(inference, node)) return 2;
  if (op === 'Where') return holds(1, 0) ? 2 : holds(2, 0) ? 1 : undefined;
  return undefined;
}

/** The later steps of `nan_to_num`. No weight is infinite, so they change nothing. */
function replacesInfinity(inference: Inference, node: NodeProto): boolean {
  if (opName(node) !== 'Where') return false;
  const testsOf = (names: string[]): NodeProto[] => names.flatMap((name) => inference.producer(name) ?? []);
  const required = walk(testsOf(node.input.slice(0, 1)), (test) =>
    ['And', 'Cast'].includes(opName(test)) ? testsOf(test.input) : [],
  );
  const uncast = (name: string): string =>
    follow(name, (at) => testsOf([at]).find((cast) => isFloatCast(inference, cast))?.input[0]);
  return required.some((test) => opName(test) === 'IsInf' && uncast(test.input[0]) === uncast(node.input[2]));
}

export function isFloatCast(inference: Inference, node: NodeProto): boolean {
  const isCast = /^Cast(Like)?$/.test(opName(node));
  return isCast && [node.input[0], node.output[0]].every((name) => isFloat(inference.facts(name).type));
}

/** The axes of a node's input, for a node that rearranges, broadcasts or works element by element. */
export function axesBefore(inference: Inference, node: NodeProto, input: number, axes: Axes): Axes {
  const dims = dimsOf(inference, node.input[input]);
  if (!['Transpose', ...reshapingOps].includes(opName(node))) return broadcastFrom(axes, dims);
  return carry(inference, node, axes, 'input') ?? refuse(`a ${node.opType} may mix queries and keys`);
}

export interface Weights {
  /** Of the softmax. */
  axes: Axes;
  zeroesNaN: boolean;
  /** Conditions under which a weight is kept, or with `inverted`, set to zero. */
  keptIf: { name: string; inverted: boolean; axes: Axes }[];
}

/** Checks that the softmax runs over the keys of the product. */
export function readWeights(inference: Inference, { softmax, hops }: WeightPath, axes: Axes): Weights {
  const weights: Weights = { axes, zeroesNaN: false, keptIf: [] };
  for (const { node, input } of hops) {
    if (opName(node) === 'Where' && !replacesInfinity(inference, node)) {
      const test = inference.producer(node.input[0]);
      if (input === 2 && test && opName(test) === 'IsNaN' && test.input[0] === node.input[2]) weights.zeroesNaN = true;
      else weights.keptIf.push({ name: node.input[0], inverted: input === 2, axes: weights.axes });
    }
    weights.axes = axesBefore(inference, node, input, weights.axes);
  }
  if (!areKeyAxes(weights.axes, softmax.axes(weights.axes.length)))
    refuse('the softmax does not run over the keys that the next product sums over');
  if (inference.isLegacy && factorsOf(weights.axes, 'j').length > 1) refuse('its keys lie on several axes');
  return weights;
}
