// A few bytes of functions can stand for billions of nodes. This counts them without making any.
import { InputError } from '../../common/errors.js';
import { budget, checkLimit } from '../../common/limits.js';
import type { Model } from '../model.js';
import { type AttributeProto, type FunctionProto, graphsIn, type NodeProto } from '../onnx/proto.js';
import { indexFunctions } from './functions.js';
import { nodeLabel } from './graph.js';

/** The call that some nodes are inlined for. An attribute that is passed in may hold graphs of an outer call. */
interface Call {
  callers: readonly FunctionProto[];
  attributes: ReadonlyMap<string, { attribute: AttributeProto; call: Call }>;
}

const mainGraph: Call = { callers: [], attributes: new Map() };

/** Refuses a model that is beyond the limits, or never ends, once the functions that `functionOf` gives are inlined. */
export function checkExpansion(model: Model, functionOf = indexFunctions(model)): void {
  const [spendNodes, spendFields] = [budget('nodes', 'the model'), budget('fields', 'the inlined model')];
  const targets = new Map<NodeProto, FunctionProto | undefined>();
  const sizes = new Map<object, number>();
  const copy = (message: object): void => {
    if (!sizes.has(message)) sizes.set(message, fieldCount(message));
    spendFields(sizes.get(message)!);
  };

  const visit = (nodes: readonly NodeProto[], call: Call, depth: number): void => {
    checkLimit('nesting', depth, 'the model');
    spendNodes(nodes.length);
    for (const node of nodes) {
      if (!targets.has(node)) targets.set(checked(node), functionOf(node));
      const passed = node.attribute.flatMap((attribute) => {
        if (!attribute.refAttrName || call === mainGraph) return [[attribute.name, { attribute, call }] as const];
        const given = call.attributes.get(attribute.refAttrName);
        if (given) copy(given.attribute);
        return given ? [[attribute.name, given] as const] : [];
      });
      for (const [, own] of passed) for (const graph of graphsIn(own.attribute)) visit(graph.node, own.call, depth + 1);

      const body = targets.get(node);
      if (!body) continue;
      if (call.callers.includes(body)) throw new InputError(`the model's function "${body.name}" calls itself`);
      copy(body);
      const defaults = (body.attributeProto ?? []).map(
        (own) => [own.name, { attribute: own, call: mainGraph }] as const,
      );
      // Of two attributes with one name, the first counts.
      const attributes = new Map([...passed, ...defaults].reverse());
      visit(body.node, { callers: [...call.callers, body], attributes }, depth + 1);
    }
  };
  visit(model.graph.nodes, mainGraph, 0);
}

function checked(node: NodeProto): NodeProto {
  checkLimit('arity', node.input.length + node.output.length, `node "${nodeLabel(node).slice(0, 100)}"`);
  for (const names of [[node.name, node.opType, node.domain, node.overload], node.input, node.output]) {
    for (const name of names) checkLimit('nameLength', name?.length ?? 0, 'a name in the model');
  }
  return node;
}

/** What a copy of a message allocates. It shares the bytes. */
function fieldCount(value: unknown): number {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return 1;
  const parts = Array.isArray(value) ? value : Object.getOwnPropertyNames(value).map((key) => value[key as never]);
  return parts.reduce((sum: number, part) => sum + fieldCount(part), 1);
}
