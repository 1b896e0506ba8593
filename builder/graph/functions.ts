// Model-local functions.
import type { Model } from '../model.js';
import { cloneMessage } from '../onnx/codec.js';
import {
  allNodes,
  type AttributeProto,
  domainOf,
  type FunctionProto,
  type NodeProto,
  subgraphsOf,
  toNumber,
} from '../onnx/proto.js';

const callId = (node: NodeProto): string => [domainOf(node), node.opType, node.overload ?? ''].join('\0');
const functionId = (body: FunctionProto): string => [domainOf(body), body.name, body.overload ?? ''].join('\0');

/** Returns a look-up from a node to the function that it calls, if any. */
export function indexFunctions(model: Model): (node: NodeProto) => FunctionProto | undefined {
  const byId = new Map(model.proto.functions.map((body) => [functionId(body), body]));
  return (node) => byId.get(callId(node));
}

/** The functions that the graph calls, directly or not. */
export function calledFunctions(model: Model): Set<FunctionProto> {
  const functionOf = indexFunctions(model);
  const called = new Set<FunctionProto>();
  const visit = (nodes: readonly NodeProto[]): void => {
    for (const node of allNodes(nodes)) {
      const body = functionOf(node);
      if (body) called.add(body);
    }
  };
  visit(model.graph.nodes);
  for (const body of called) visit(body.node);
  return called;
}

/** The nodes that can stand in the place of a call. Calls inside them remain calls. */
export function inlineCall(model: Model, call: NodeProto, body: FunctionProto): NodeProto[] {
  for (const entry of body.opsetImport) model.importDomain(domainOf(entry), toNumber(entry.version));

  const names = new Map([['', ''], ...body.input.map((name, index) => [name, call.input[index] ?? ''] as const)]);
  const copies: NodeProto[] = [];
  body.output.forEach((name, index) => {
    const actual = call.output[index];
    if (actual && names.has(name)) {
      copies.push({ opType: 'Identity', input: [names.get(name)!], output: [actual], attribute: [] });
    } else if (actual) names.set(name, actual);
  });
  // Names would otherwise grow with each level of calls.
  const fresh = (name: string): string =>
    model.freshName(`${(call.name || call.opType).slice(-200)}/${name.slice(-200)}`);
  const rename = (name: string): string => {
    if (!names.has(name)) names.set(name, fresh(name));
    return names.get(name)!;
  };

  const passed = new Map([...call.attribute, ...(body.attributeProto ?? [])].reverse().map((own) => [own.name, own]));
  const resolve = (attribute: AttributeProto): AttributeProto[] => {
    if (!attribute.refAttrName) return [attribute];
    const given = passed.get(attribute.refAttrName);
    return given ? [Object.assign(cloneMessage(given), { name: attribute.name })] : [];
  };

  const nodes = cloneMessage(body.node);
  // Listed first, so that a graph passed in as an attribute keeps the caller's names.
  for (const node of [...allNodes(nodes)]) {
    for (const graph of subgraphsOf(node)) {
      const sparse = (graph.sparseInitializer ?? []).flatMap(({ values }) => values ?? []);
      for (const value of [...graph.input, ...graph.output, ...graph.valueInfo, ...graph.initializer, ...sparse]) {
        value.name = rename(value.name ?? '');
      }
    }
    node.name = fresh(node.name || node.opType);
    node.input = node.input.map(rename);
    node.output = node.output.map(rename);
    node.attribute = node.attribute.flatMap(resolve);
  }
  return [...nodes, ...copies];
}
