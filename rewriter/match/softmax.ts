import { numberAttribute } from '../../builder/attributes.js';
import { type NodeProto, opName } from '../../builder/proto.js';
import { allStatic, normalAxis } from '../../builder/shapes/facts.js';
import type { Inference } from '../../builder/shapes/inference.js';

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
      return Array.from({ length: flattens ? rank - first : 1 }, (_, after) => first + after);
    };
    return { node, logits: node.input[0], axes };
  }
  const exp = opName(node) === 'Div' ? inference.producer(node.input[0]) : undefined;
  const summed = exp && opName(exp) === 'Exp' && reducedAxes(inference, node.input[1], 'ReduceSum', node.input[0]);
  return summed
    ? { node, logits: exp.input[0], axes: (rank) => summed.map((axis) => normalAxis(axis, rank)) }
    : undefined;
}

/** If `name` is this reduction of `source` and keeps its axes, those axes. */
export function reducedAxes(
  inference: Inference,
  name: string,
  op: string,
  source: string,
): readonly number[] | undefined {
  const node = inference.producer(name);
  if (node && opName(node) === 'Identity') return reducedAxes(inference, node.input[0], op, source);
  if (!node || opName(node) !== op || node.input[0] !== source || numberAttribute(node, 'keepdims') === 0)
    return undefined;
  const axes = inference.context(node).ints('axes', 1) ?? undefined;
  return allStatic(axes) && axes.length ? axes : undefined;
}
