import { type Builder, valueInfo } from '../builder/builder.js';
import { removeDeadCode } from '../builder/graph/dead-code.js';
import { calledFunctions } from '../builder/graph/functions.js';
import type { Graph } from '../builder/graph/graph.js';
import { lowestBuilderOpset, raiseOpset } from '../builder/graph/upgrade.js';
import type { Model } from '../builder/model.js';
import type { NodeProto, ValueInfoProto } from '../builder/onnx/proto.js';
import { dropStaleShapes } from '../builder/shapes/stale.js';
import type { Value } from '../builder/value.js';
import type { Inputs } from '../ops/core/definition.js';
import { tidyDomains } from '../ops/core/tidy-domains.js';
import { upgradeFormat } from '../ops/core/upgrade-format.js';
import type { Choice } from './choice.js';
import { type Findings, findSites } from './find.js';
import { computedNodes, redirectShapeReads } from './shape-reads.js';
import type { Site } from './site.js';
import { builderFor, type Unfolding } from './unfolding.js';
import { nodeWithCache, shapesWithCache } from './with-cache.js';

/** The sites of a copy of the model, at an opset that our nodes can be written in. */
export function findSitesInCopy(original: Model, find = findSites): Findings {
  const model = original.clone();
  upgradeFormat(model);
  raiseOpset(model);
  return find(model);
}

export type Attend = (site: Site, inputs: Inputs<Value>) => Value;

/**
 * Puts what `attend` builds at each site. `finish` may change the outputs before dead nodes are removed.
 * @param whole The sites whose fused node becomes one FlashAttnWithCache instead.
 */
export function replaceSites(
  unfolding: Unfolding,
  sites: readonly Site[],
  attend: Attend,
  finish?: () => void,
  whole: ReadonlyMap<Site, Choice> = new Map(),
): Model {
  const { model } = unfolding;
  model.importDomain('', lowestBuilderOpset);
  const computedBefore = computedNodes(model.graph);
  // One builder a graph, so that its sites share their masks.
  const edits = new Map<Graph, { b: Builder; replacements: Map<NodeProto, NodeProto[]>; shapes: ValueInfoProto[] }>();
  for (const site of sites) {
    const { graph } = site.inference;
    if (!edits.has(graph)) edits.set(graph, { b: builderFor(model), replacements: new Map(), shapes: [] });
    const { b, replacements, shapes } = edits.get(graph)!;
    if (whole.has(site)) {
      const node = nodeWithCache(b, site, whole.get(site)!);
      // The fused node's other parts are then dead.
      node.output.forEach((name, at) => replacements.set(graph.producer(name)!, at ? [] : [node]));
      shapes.push(...shapesWithCache(site));
      continue;
    }
    const results: Value[] = [];
    site.connect(b, (inputs) => (results[0] = attend(site, inputs)));
    shapes.push(shapeOf(site, results[0]));
    replacements.set(site.replaces, b.nodes.splice(0));
  }
  for (const [graph, { replacements, shapes }] of edits) {
    graph.replace(replacements);
    const { output, valueInfo: known } = graph.proto;
    const declared = new Set([...output, ...known].map(({ name }) => name));
    graph.proto.valueInfo = [...known, ...shapes.filter(({ name }) => !declared.has(name))];
  }
  finish?.();

  unfolding.refold([...edits.keys()]);
  redirectShapeReads(model.graph, unfolding.inferences, computedBefore);
  removeDeadCode(model.graph);
  dropStaleShapes(model.graph, unfolding.inferences);
  for (const graph of model.graph.withSubgraphs()) graph.sort();
  const called = calledFunctions(model);
  model.proto.functions = model.proto.functions.filter((body) => called.has(body) || !unfolding.calledBefore.has(body));
  tidyDomains(model);
  return model;
}

/** With a kernel registered, ORT no longer infers a shape through the body, and its optimiser needs the rank. */
function shapeOf({ sizes, attributes }: Site, { name, type }: Value): ValueInfoProto {
  const [heads, channels] = [sizes.heads, sizes.valueChannels].map((size) =>
    typeof size === 'number' ? size : undefined,
  );
  const middle = String(attributes.packed).includes('o') ? [undefined, heads] : [heads, undefined];
  return valueInfo(name, type, [undefined, ...middle, channels]);
}
