import { liveNodes } from '../builder/graph/dead-code.js';
import { type Graph, nodeLabel } from '../builder/graph/graph.js';
import { lowestOpset } from '../builder/graph/upgrade.js';
import type { Model } from '../builder/model.js';
import { type NodeProto, opName } from '../builder/onnx/proto.js';
import { contractionOps } from '../builder/shapes/contraction.js';
import type { Inference } from '../builder/shapes/inference.js';
import { InputError } from '../common/errors.js';
import { isOurs } from '../ops/core/format.js';
import { isLegacySoftmax } from './legacy.js';
import { readSite } from './match/canonical.js';
import { explainNearMiss } from './match/near-miss.js';
import { findWeightPath } from './match/weights.js';
import { blameDefaults, withFixedDefaults } from './overridable.js';
import { readOwnSite } from './own-site.js';
import { attempt, Refusal, refuse } from './refusal.js';
import type { Site, Skipped } from './site.js';
import { builderFor, Unfolding } from './unfolding.js';
import { isWithCache, siteOfFused } from './with-cache.js';

export interface Findings {
  unfolding: Unfolding;
  /** By index: those that the legacy search finds too, then the others, each in the order in which they run. */
  sites: Site[];
  /** By index, the tensor that each site makes, which identifies it however sites are numbered. */
  tensors: string[];
  /** The same for the legacy search. It may have more, which rest on annotations and so are left now. */
  legacyTensors: string[];
  skipped: Skipped[];
}

type Search = Omit<Findings, 'legacyTensors'>;

/** Finds every attention in a model, which is left unfolded. */
export function findSites(model: Model): Findings {
  const fixed = withFixedDefaults(model);
  const legacyTensors = legacyTensorsOf(model);
  const { unfolding, sites, tensors, skipped } = search(new Unfolding(model));
  const siteAt = new Map(tensors.map((tensor, at) => [tensor, sites[at]]));
  const numbered = [...new Set([...legacyTensors, ...tensors])].filter((tensor) => siteAt.has(tensor));
  return {
    unfolding,
    sites: numbered.map((tensor) => siteAt.get(tensor)!),
    tensors: numbered,
    legacyTensors,
    skipped: fixed && skipped.length ? blameDefaults(skipped, search(new Unfolding(fixed)).sites) : skipped,
  };
}

/** The sites as they were found and read when plans had format 1. Their sizes may rest on annotations. */
export function findLegacySites(model: Model): Findings {
  const found = search(new Unfolding(model, true));
  return { ...found, legacyTensors: found.tensors };
}

function legacyTensorsOf(model: Model): string[] {
  try {
    return findLegacySites(model.clone()).tensors;
  } catch (error) {
    // A model that was rejected had no indices. If it is damaged, the search proper says so.
    if (error instanceof InputError) return [];
    throw error;
  }
}

function search(unfolding: Unfolding): Search {
  const { model } = unfolding;
  const live = liveNodes(model.graph);
  const nodes = [...inRunOrder(model.graph)].filter(([node]) => live.has(node));
  const origin = (node: NodeProto): NodeProto => unfolding.fusedOrigin.get(node) ?? node;

  const sites: Site[] = [];
  const tensors: string[] = [];
  const skipped = [...unfolding.skipped];
  const judged = new Set<NodeProto>();
  for (const [node, graph] of nodes) {
    for (const { anchor, read } of candidatesAt(unfolding.inferences.get(graph)!, node)) {
      const site = attempt(() => checked(read()));
      judged.add(anchor);
      if (site instanceof Refusal) skipped.push({ node: nodeLabel(origin(anchor)), reason: site.message });
      else {
        sites.push(origin(anchor) === anchor ? site : siteOfFused(site, origin(anchor)));
        tensors.push(placeOf(graph) + origin(node).output[0]);
        break;
      }
    }
  }
  for (const [node, graph] of nodes) {
    const reason = judged.has(node) ? undefined : explainNearMiss(unfolding.inferences.get(graph)!, node);
    if (reason) skipped.push({ node: nodeLabel(origin(node)), reason });
  }
  return { unfolding, sites, tensors, skipped };
}

/** Subgraphs may use the same names, so each gets a prefix: `y[1] > ` is the second one of the node that makes `y`. */
function placeOf(graph: Graph): string {
  if (!graph.outer) return '';
  const { graph: around, node } = graph.outer;
  return `${placeOf(around)}${node.output.find(Boolean)}[${around.subgraphs(node).indexOf(graph)}] > `;
}

function* inRunOrder(graph: Graph): Generator<[NodeProto, Graph]> {
  for (const node of graph.nodes) {
    yield [node, graph];
    for (const inner of graph.subgraphs(node)) yield* inRunOrder(inner);
  }
}

/** A site ends in one of our own nodes, or in a product that takes the result of a softmax. */
function candidatesAt(inference: Inference, node: NodeProto): { anchor: NodeProto; read: () => Site }[] {
  if (isOurs(node) && !isWithCache(node)) return [{ anchor: node, read: () => readOwnSite(inference, node) }];
  if (!contractionOps.includes(opName(node))) return [];
  return node.input.slice(0, 2).flatMap((name, side) => {
    const path = findWeightPath(inference, name);
    if (path && inference.isLegacy && !isLegacySoftmax(path.softmax.node)) return [];
    return path ? [{ anchor: path.softmax.node, read: () => readSite(inference, node, side, path) }] : [];
  });
}

/** Connecting can still refuse, so it is rehearsed: a site that is listed can be rewritten. */
function checked(site: Site): Site {
  const { model } = site.inference.graph;
  if (model.opset && model.opset < lowestOpset)
    refuse(`the model's opset is ${model.opset}; export it at ${lowestOpset} or later`);
  site.connect(builderFor(model), ({ Q }) => Q);
  return site;
}
