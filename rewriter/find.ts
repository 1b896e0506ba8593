import { liveNodes } from '../builder/graph/dead-code.js';
import { type Graph, nodeLabel } from '../builder/graph/graph.js';
import { lowestOpset } from '../builder/graph/upgrade.js';
import type { Model } from '../builder/model.js';
import { type NodeProto, opName } from '../builder/onnx/proto.js';
import { contractionOps } from '../builder/shapes/contraction.js';
import type { Inference } from '../builder/shapes/inference.js';
import { isOurs } from '../ops/core/format.js';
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
  /** In the order in which they run. */
  sites: Site[];
  skipped: Skipped[];
}

/** Finds every attention in a model, which is left unfolded. */
export function findSites(model: Model): Findings {
  const fixed = withFixedDefaults(model);
  const findings = search(model);
  if (!fixed || !findings.skipped.length) return findings;
  return { ...findings, skipped: blameDefaults(findings.skipped, search(fixed).sites) };
}

function search(model: Model): Findings {
  const unfolding = new Unfolding(model);
  const live = liveNodes(model.graph);
  const nodes = [...inRunOrder(model.graph)].filter(([node]) => live.has(node));
  const origin = (node: NodeProto): NodeProto => unfolding.fusedOrigin.get(node) ?? node;

  const [sites, skipped] = [[] as Site[], [...unfolding.skipped]];
  const judged = new Set<NodeProto>();
  for (const [node, graph] of nodes) {
    for (const { anchor, read } of candidatesAt(unfolding.inferences.get(graph)!, node)) {
      const site = attempt(() => checked(read()));
      judged.add(anchor);
      if (site instanceof Refusal) skipped.push({ node: nodeLabel(origin(anchor)), reason: site.message });
      else {
        sites.push(origin(anchor) === anchor ? site : siteOfFused(site, origin(anchor)));
        break;
      }
    }
  }
  for (const [node, graph] of nodes) {
    const reason = judged.has(node) ? undefined : explainNearMiss(unfolding.inferences.get(graph)!, node);
    if (reason) skipped.push({ node: nodeLabel(origin(node)), reason });
  }
  return { unfolding, sites, skipped };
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
