// Format 1 told the bodies of an operator apart by `overload`, which older runtimes and other tools ignore.
import { indexFunctions } from '../../builder/graph/functions.js';
import type { Model } from '../../builder/model.js';
import { cloneMessage } from '../../builder/onnx/codec.js';
import { allNodes, type FunctionProto, type NodeProto } from '../../builder/onnx/proto.js';
import { encodeAttributes } from '../../builder/onnx/attributes.js';
import { checkLimit } from '../../common/limits.js';
import { domain } from './definition.js';
import { unwrapCalls } from './nested-calls.js';
import { type BodyAddress, storeBody } from './stored-body.js';
import { importsFor, tidyDomains } from './tidy-domains.js';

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
    const { name, input, output, attribute } = old;
    const node = unwrapCalls(cloneMessage(old.node));
    redirectCalls(node, depth + 1);
    const opsetImport = importsFor(old.opsetImport, node);
    return storeBody(model, { name, input, output, attribute, node, opsetImport }, absent);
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

  for (const owner of [model.proto.graph, ...others]) redirectCalls(owner.node, 0);
  tidyDomains(model);
}
