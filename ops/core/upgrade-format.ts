// Format 1 told the bodies of an operator apart by `overload`, which older runtimes and other tools ignore.
import { indexFunctions } from '../../builder/graph/functions.js';
import type { Model } from '../../builder/model.js';
import { cloneMessage } from '../../builder/onnx/codec.js';
import { allNodes, domainOf, type FunctionProto, type NodeProto } from '../../builder/onnx/proto.js';
import { encodeAttributes } from '../../builder/onnx/attributes.js';
import { checkLimit } from '../../common/limits.js';
import { domain, domainVersion } from './definition.js';
import { isOurs } from './format.js';
import { unwrapCalls } from './nested-calls.js';
import { type BodyAddress, storeBody } from './stored-body.js';

const isOverload = (body: FunctionProto): boolean => body.domain === domain && !!body.overload;

export const hasFormat1 = (model: Model): boolean => model.proto.functions.some(isOverload);

/** Brings the nodes of format 1 to format 2, in place. Each keeps the body that it had. */
export function upgradeFormat(model: Model): void {
  if (!hasFormat1(model)) return;
  const functionOf = indexFunctions(model);
  const others = model.proto.functions.filter((body) => !isOverload(body));
  const addresses = new Map<string, BodyAddress>();
  model.proto.functions = others;

  const store = (old: FunctionProto, absent: string[], depth: number): BodyAddress => {
    const { name, input, output, attribute, opsetImport } = old;
    const body = { name, input, output, attribute, opsetImport, node: unwrapCalls(cloneMessage(old.node)) };
    redirectCallsIn(body, depth + 1);
    return storeBody(model, body, absent);
  };

  const redirectCalls = (nodes: readonly NodeProto[], depth: number): void => {
    checkLimit('nesting', depth, 'the model');
    for (const node of allNodes(nodes)) {
      const old = functionOf(node);
      if (!old || !isOverload(old)) continue;
      const absent = old.input.filter((_, at) => !node.input[at]);
      const key = JSON.stringify([old.name, old.overload, absent]);
      const address = addresses.get(key) ?? store(old, absent, depth);
      addresses.set(key, address);
      node.domain = address.domain;
      node.attribute = [...node.attribute, ...encodeAttributes(address.seal)];
      delete node.overload;
    }
  };

  const redirectCallsIn = (body: FunctionProto, depth: number): void => {
    redirectCalls(body.node, depth);
    const ours = new Set([...allNodes(body.node)].filter(isOurs).map(domainOf));
    body.opsetImport = [
      ...body.opsetImport.filter((entry) => !isOurs(entry)),
      ...[...ours].map((name) => ({ domain: name, version: domainVersion })),
    ];
  };

  redirectCalls(model.graph.nodes, 0);
  for (const body of others) redirectCallsIn(body, 0);
  dropUnusedImports(model);
}

/** Removes the imports of our domains that no node or function lies in. */
export function dropUnusedImports(model: Model): void {
  const { graph, functions, opsetImport } = model.proto;
  const nodes = [graph, ...functions].flatMap((owner) => [...allNodes(owner.node)]);
  const used = new Set([...nodes, ...functions].map(domainOf));
  model.proto.opsetImport = opsetImport.filter((entry) => !isOurs(entry) || used.has(domainOf(entry)));
}
