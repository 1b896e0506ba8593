// Finds our nodes in a model, and reads them as calls of kernels.
import { checkExpansion } from '../../../builder/graph/expansion.js';
import { indexFunctions, inlineCall } from '../../../builder/graph/functions.js';
import { nodeLabel } from '../../../builder/graph/graph.js';
import type { Model } from '../../../builder/model.js';
import { allNodes, type NodeProto, subgraphsOf } from '../../../builder/onnx/proto.js';
import { UsageError } from '../../../common/errors.js';
import { resolveAttributes } from '../../../ops/core/attributes.js';
import { isOurs, statedSettings } from '../../../ops/core/format.js';
import { kernelOperators } from '../../../ops/kernels.js';
import type { Call, NodeReport } from './plan.js';

export const describeNode = (node: NodeProto, reason?: string): NodeReport => ({
  node: nodeLabel(node),
  op: node.opType,
  ...(reason && { reason }),
});

/**
 * Returns a look-up from a node to our nodes in its subgraphs and in the function that it calls, at any depth. An
 * operator that is a function over others counts as those.
 */
export function indexNested(model: Model): (node: NodeProto) => NodeProto[] {
  checkExpansion(model);
  const functionOf = indexFunctions(model);
  const called = (node: NodeProto): NodeProto[] => {
    const inner = among(functionOf(node)?.node ?? []);
    return isOurs(node) && !inner.length ? [node] : inner;
  };
  const among = (nodes: readonly NodeProto[]): NodeProto[] => [...allNodes(nodes)].flatMap(called);
  return (node) => among([node]).filter((other) => other !== node);
}

/** Inlines the functions that hold our nodes, so that the graph can be cut there. */
export function surfaceOurNodes(model: Model): void {
  const [functionOf, nestedIn] = [indexFunctions(model), indexNested(model)];
  const unfold = (node: NodeProto): NodeProto[] => {
    const body = functionOf(node);
    return body && !subgraphsOf(node).length && nestedIn(node).length
      ? inlineCall(model, node, body).flatMap(unfold)
      : [node];
  };
  model.graph.replace(new Map(model.graph.nodes.map((node) => [node, unfold(node)])));
}

/** The call, or why no kernel can take it. */
export function readCall(node: NodeProto, hasKernel: (op: string) => boolean): Call | string {
  const operator = kernelOperators.find(({ name }) => name === node.opType);
  if (!operator || !hasKernel(operator.name)) return `there is no WebGPU kernel for ${node.opType}`;
  if (node.input.length > operator.inputs.length) return 'it has more inputs than this version of attnpack knows';
  try {
    return {
      kind: 'call',
      node: nodeLabel(node),
      op: operator.name,
      attributes: resolveAttributes(operator.name, operator.attributes, statedSettings(node)),
      operands: Object.fromEntries(node.input.flatMap((name, at) => (name ? [[operator.inputs[at], name]] : []))),
      inputs: [...new Set(node.input.filter(Boolean))],
      outputs: node.output,
    };
  } catch (error) {
    if (error instanceof UsageError) return error.message;
    throw error;
  }
}
