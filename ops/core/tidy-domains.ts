// Puts our domains in order once nodes and functions have come and gone.
import { indexFunctions } from '../../builder/graph/functions.js';
import type { Model } from '../../builder/model.js';
import { allNodes, domainOf, type NodeProto, type OpsetProto } from '../../builder/onnx/proto.js';
import { domainVersion } from './definition.js';
import { freeDomain, isBeyondDefaultDomains, isOurs } from './format.js';

/** Moves bodies into the default domains that have come free, and imports just those domains of ours that are used. */
export function tidyDomains(model: Model): void {
  const { graph, functions } = model.proto;
  const ourNodes = [graph, ...functions].flatMap(({ node }) => [...allNodes(node)].filter(isOurs));
  const functionOf = indexFunctions(model);
  const calls = new Map(ourNodes.map((node) => [node, functionOf(node)]));

  for (const body of functions.filter(isBeyondDefaultDomains)) {
    const free = freeDomain(model, body.name, 0n);
    if (!isBeyondDefaultDomains({ ...body, domain: free })) body.domain = free;
  }
  for (const [node, body] of calls) node.domain = (body ?? node).domain;

  for (const body of functions) body.opsetImport = importsFor(body.opsetImport, body.node);
  model.proto.opsetImport = importsFor(model.proto.opsetImport, ourNodes);
}

/** These imports, with those of our domains replaced by what the nodes need. */
export function importsFor(imports: readonly OpsetProto[], nodes: readonly NodeProto[]): OpsetProto[] {
  const ours = new Set([...allNodes(nodes)].filter(isOurs).map(domainOf));
  const kept = imports.filter((entry) => !isOurs(entry) || ours.delete(domainOf(entry)));
  return [...kept, ...[...ours].map((domain) => ({ domain, version: domainVersion }))];
}
