import { type Builder, valueInfo } from '../builder/builder.js';
import { removeDeadCode } from '../builder/dead-code.js';
import { UsageError } from '../builder/errors.js';
import { calledFunctions } from '../builder/functions.js';
import { type Graph, nodeLabel } from '../builder/graph.js';
import type { Model } from '../builder/model.js';
import type { NodeProto } from '../builder/proto.js';
import { lowestBuilderOpset, raiseOpset } from '../builder/upgrade.js';
import type { Value } from '../builder/value.js';
import { resolveAttributes, type Settings } from '../ops/attributes.js';
import { callOperator } from '../ops/call.js';
import type { Operator } from '../ops/definition.js';
import { findOperator } from '../ops/index.js';
import { findSites } from './find.js';
import { reportSite, type SiteReport } from './inspect.js';
import { computedNodes, redirectShapeReads } from './shape-reads.js';
import type { Site, Skipped } from './site.js';
import { builderFor, type Unfolding } from './unfolding.js';

export interface RewriteOptions {
  /** The operator's name. The default is the exact `FlashAttn`. */
  op?: string;
  /** Its attributes. */
  set?: Settings;
  /** The indices that `inspect` gives. The default is every site. */
  sites?: readonly number[];
}

export interface Rewritten {
  model: Model;
  /** The sites that were replaced, as they were. */
  sites: (SiteReport & { op: string })[];
  /** Near misses, and sites at which the operator cannot stand. */
  skipped: Skipped[];
}

/** Replaces attention by one of our operators, in a copy of the model. */
export function rewrite(original: Model, options: RewriteOptions = {}): Rewritten {
  const operator = findOperator(options.op ?? 'FlashAttn');
  const settings = userSettings(operator, options.set ?? {});
  const model = original.clone();
  raiseOpset(model);
  const calledBefore = calledFunctions(model);
  const { unfolding, sites, skipped } = findSites(model);

  const stray = options.sites?.find((index) => !sites[index]);
  if (stray !== undefined) {
    throw new UsageError(
      `there is no site ${stray}; the model has ${sites.length ? `sites 0 to ${sites.length - 1}` : 'none'}`,
    );
  }
  const chosen = sites.filter((site, index) => {
    if (options.sites && !options.sites.includes(index)) return false;
    const reason = operator.refuse(site.traits, settings);
    if (reason)
      skipped.push({ node: nodeLabel(site.node), reason: `${operator.name} cannot stand at site ${index}: ${reason}` });
    return !reason;
  });
  if (!chosen.length) return { model: original.clone(), sites: [], skipped };

  const reports = chosen.map((site) => ({ ...reportSite(site, sites.indexOf(site)), op: operator.name }));
  model.importDomain('', lowestBuilderOpset);
  replaceSites(unfolding, chosen, operator, settings);
  const called = calledFunctions(model);
  model.proto.functions = model.proto.functions.filter((body) => called.has(body) || !calledBefore.has(body));
  return { model, sites: reports, skipped };
}

function userSettings(operator: Operator, set: Settings): Settings {
  const fixed = Object.keys(set).find((name) => operator.attributes[name]?.fromSite);
  if (fixed) throw new UsageError(`${operator.name}: "${fixed}" is read from the model and cannot be set`);
  return resolveAttributes(operator.name, operator.attributes, set);
}

function replaceSites(unfolding: Unfolding, sites: readonly Site[], operator: Operator, settings: Settings): void {
  const root = unfolding.model.graph;
  const computedBefore = computedNodes(root);
  // One builder a graph, so that its sites share their masks.
  const edits = new Map<Graph, { b: Builder; replacements: Map<NodeProto, NodeProto[]> }>();
  for (const site of sites) {
    const { graph } = site.inference;
    if (!edits.has(graph)) edits.set(graph, { b: builderFor(graph.model), replacements: new Map() });
    const { b, replacements } = edits.get(graph)!;
    replacements.set(site.replaces, nodesFor(site, b, operator, settings));
  }
  for (const [graph, { replacements }] of edits) graph.replace(replacements);

  unfolding.refold([...edits.keys()]);
  redirectShapeReads(root, unfolding.inferences, computedBefore);
  removeDeadCode(root);
  for (const graph of root.withSubgraphs()) graph.sort();
}

function nodesFor(site: Site, b: Builder, operator: Operator, settings: Settings): NodeProto[] {
  const stated = Object.entries(site.attributes).filter(([name]) => name in operator.attributes);
  let result: Value | undefined;
  site.connect(
    b,
    (inputs) => (result = callOperator(operator, inputs, { ...settings, ...Object.fromEntries(stated) })),
  );

  // With a kernel registered, ORT no longer infers the shape through the body, and its optimiser needs the rank.
  const { graph } = site.inference;
  const [heads, channels] = [site.sizes.heads, site.sizes.valueChannels].map((size) =>
    typeof size === 'number' ? size : undefined,
  );
  const dims = String(site.attributes.packed).includes('o')
    ? [undefined, undefined, heads, channels]
    : [undefined, heads, undefined, channels];
  if (!graph.isOutput(result!.name) && !graph.proto.valueInfo.some(({ name }) => name === result!.name)) {
    graph.proto.valueInfo = [...graph.proto.valueInfo, valueInfo(result!.name, site.type, dims)];
  }
  return b.nodes.splice(0);
}
