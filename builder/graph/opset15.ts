// From opsets 11 to 14 up to 15. Few operators changed on the way, and a model with one that is hard to convert stays.
import { Builder } from '../builder.js';
import type { Model } from '../model.js';
import {
  encodeAttributes,
  findAttribute,
  intsAttribute,
  numberAttribute,
  stringAttribute,
} from '../onnx/attributes.js';
import { allNodes, type NodeProto, opName, subgraphsOf } from '../onnx/proto.js';
import { Inference } from '../shapes/inference.js';

/** The first opset with CastLike. */
export const castLikeOpset = 15;

/** The attribute that opset 13 made the second input. */
const movedAttributes = new Map([
  ['ReduceSum', 'axes'],
  ['Split', 'split'],
  ['Squeeze', 'axes'],
  ['Unsqueeze', 'axes'],
]);

/** Before opset 13, these work on all the axes from `axis` on. */
const isSoftmax = (node: NodeProto): boolean => ['Softmax', 'LogSoftmax', 'Hardmax'].includes(opName(node));

/** Respells the nodes for opset 15 and returns true, or changes nothing and returns false. */
export function convertTo15(model: Model): boolean {
  const owners = [model.proto.graph, ...model.proto.functions];
  const nodes = owners.flatMap((owner) => [...allNodes(owner.node)]);
  if (nodes.some((node) => opName(node) === 'BatchNormalization' && node.output.length > 1)) return false;
  if (model.opset >= 13) return true;
  if (model.opset < 12 && readsDropoutMask(model, nodes)) return false;
  if (nodes.some(resistsOpset13) || !allOnLastAxis(model, nodes.filter(isSoftmax))) return false;

  for (const owner of [...owners, ...nodes.flatMap(subgraphsOf)]) {
    const b = new Builder(model, castLikeOpset, 'opset15/');
    for (const node of owner.node) respell(node, b);
    owner.node = [...b.nodes, ...owner.node];
  }
  for (const graph of model.graph.withSubgraphs()) graph.reindex();
  return true;
}

/** Outside training, ORT's mask is all false before opset 12, and all true from then on. */
function readsDropoutMask({ proto }: Model, nodes: readonly NodeProto[]): boolean {
  const read = new Set([
    ...nodes.flatMap(({ input }) => input),
    ...proto.functions.flatMap(({ output }) => output),
    ...[proto.graph, ...nodes.flatMap(subgraphsOf)].flatMap(({ output }) => output.map(({ name }) => name)),
  ]);
  return nodes.some((node) => opName(node) === 'Dropout' && !!node.output[1] && read.has(node.output[1]));
}

function resistsOpset13(node: NodeProto): boolean {
  const op = opName(node);
  const takesCallersAttribute = node.attribute.some(({ refAttrName }) => refAttrName);
  if (op !== 'Resize') return takesCallersAttribute && (movedAttributes.has(op) || isSoftmax(node));
  return takesCallersAttribute || stringAttribute(node, 'coordinate_transformation_mode') === 'tf_half_pixel_for_nn';
}

function allOnLastAxis(model: Model, softmaxes: readonly NodeProto[]): boolean {
  const axisOf = (node: NodeProto): number => numberAttribute(node, 'axis') ?? 1;
  const doubtful = new Set(softmaxes.filter((node) => axisOf(node) !== -1));
  if (!doubtful.size) return true;
  for (const inference of Inference.of(model.graph).inner.values()) {
    for (const node of inference.graph.nodes) {
      if (doubtful.has(node) && inference.facts(node.input[0]).dims?.length === axisOf(node) + 1) doubtful.delete(node);
    }
  }
  return !doubtful.size;
}

function respell(node: NodeProto, b: Builder): void {
  const without = (name: string) => node.attribute.filter((attribute) => attribute.name !== name);
  const moved = movedAttributes.get(opName(node));
  if (moved && findAttribute(node, moved)) {
    const values = intsAttribute(node, moved)!;
    if (values.length) node.input = [node.input[0], b.ints(values).name];
    node.attribute = without(moved);
  }
  if (isSoftmax(node)) node.attribute = encodeAttributes({ axis: -1 });
  // Outside training it does nothing, at any ratio.
  if (opName(node) === 'Dropout') node.attribute = without('ratio');
}
