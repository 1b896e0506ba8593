import { numberAttribute } from '../../builder/onnx/attributes.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { allStatic, normalAxis } from '../../builder/shapes/facts.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { reshapingOps } from '../layout/axes.js';
import { follow } from './walk.js';

export interface Softmax {
  /** The node that gives the weights. */
  node: NodeProto;
  logits: string;
  /** The axes that are normalised together, for logits of this rank. */
  axes(rank: number): number[];
}

/** Recognises the node, or its spelling as `exp(x) / Σ exp(x)`. */
export function readSoftmax(inference: Inference, node: NodeProto): Softmax | undefined {
  if (opName(node) === 'Softmax') {
    // Before opset 13 it flattens the axis with all later ones.
    const flattens = inference.graph.model.opset < 13;
    const axes = (rank: number): number[] => {
      const first = normalAxis(numberAttribute(node, 'axis') ?? (flattens ? 1 : -1), rank);
      return Array.from({ length: flattens && first >= 0 ? rank - first : 1 }, (_, after) => first + after);
    };
    return { node, logits: node.input[0], axes };
  }
  const exp = opName(node) === 'Div' ? inference.producer(node.input[0]) : undefined;
  const summed = exp && opName(exp) === 'Exp' && reducedAxes(inference, node.input[1], 'ReduceSum', node.input[0]);
  return summed
    ? { node, logits: exp.input[0], axes: (rank) => summed.map((axis) => normalAxis(axis, rank)) }
    : undefined;
}

/** If `name` is this reduction of `source`, and keeps its axes or has them put back, those axes. */
export function reducedAxes(
  inference: Inference,
  name: string,
  op: string,
  source: string,
): readonly number[] | undefined {
  const node = inference.producer(follow(name, (at) => reshapedFrom(inference, at)));
  if (!node || opName(node) !== op || node.input[0] !== source) return undefined;
  const axes = inference.context(node).ints('axes', 1) ?? undefined;
  const [dims, whole] = [name, source].map((value) => inference.facts(value).dims);
  if (!allStatic(axes) || !axes.length || !whole || dims?.length !== whole.length) return undefined;
  const isReduced = (at: number): boolean => axes.some((axis) => normalAxis(axis, whole.length) === at);
  return dims.every((size, at) => inference.same(size, isReduced(at) ? 1 : whole[at])) ? axes : undefined;
}

/** The value before this one, if it has these elements in this order. JAX starts its maxima from −∞, which changes nothing. */
function reshapedFrom(inference: Inference, name: string): string | undefined {
  const node = inference.producer(name);
  if (!node) return undefined;
  if (['Identity', ...reshapingOps].includes(opName(node))) return node.input[0];
  const finite = node.input.filter((input) => inference.scalar(input) !== -Infinity);
  return opName(node) === 'Max' && finite.length === 1 ? finite[0] : undefined;
}
