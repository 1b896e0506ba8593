// Brings a model and its rewrite into one form, so that their nodes can be compared.
import { isRandom } from '../../builder/builder.js';
import { removeDeadCode } from '../../builder/graph/dead-code.js';
import { checkExpansion } from '../../builder/graph/expansion.js';
import { indexFunctions, inlineCall } from '../../builder/graph/functions.js';
import type { Graph } from '../../builder/graph/graph.js';
import type { Model } from '../../builder/model.js';
import { encodeAttributes, findAttribute } from '../../builder/onnx/attributes.js';
import { allNodes, domainOf, type NodeProto } from '../../builder/onnx/proto.js';
import { isOurs } from '../../ops/core/format.js';

/** A sorted copy without dead nodes, and with the model's own functions inlined as the rewriter inlines them. */
export function flattened(source: Model): Model {
  const model = source.clone();
  const anyFunctionOf = indexFunctions(model);
  const functionOf = (node: NodeProto) => (isOurs(node) ? undefined : anyFunctionOf(node));
  checkExpansion(model, functionOf);

  const inline = (graph: Graph, node: NodeProto): NodeProto[] => {
    const body = functionOf(node);
    if (body) return inlineCall(model, node, body).flatMap((part) => inline(graph, part));
    graph.subgraphs(node).forEach(flatten);
    return [node];
  };
  const flatten = (graph: Graph): void => {
    graph.sort();
    graph.replace(new Map(graph.nodes.map((node) => [node, inline(graph, node)])));
  };
  flatten(model.graph);
  removeDeadCode(model.graph);
  return model;
}

/** A Dropout draws only if it is told whether it is training. */
const draws = (node: NodeProto): boolean =>
  !domainOf(node) && isRandom(node.opType) && (node.opType !== 'Dropout' || !!node.input[2]);

export const hasRandomNodes = (model: Model): boolean => [...allNodes(model.graph.nodes)].some(draws);

/** Gives each random node without a seed one that depends on its place among their outputs' names. */
export function seedRandomNodes(model: Model): void {
  const nodes = [...allNodes(model.graph.nodes)].filter((node) => draws(node) && !findAttribute(node, 'seed'));
  const names = nodes.map((node) => node.output[0]).sort();
  for (const node of nodes) {
    // Far apart, as ORT's generator starts alike from neighbouring seeds.
    const number = 7919 * (1 + names.indexOf(node.output[0]));
    const seed = node.opType === 'Dropout' ? number : { float: number };
    node.attribute = [...node.attribute, ...encodeAttributes({ seed })];
  }
}
