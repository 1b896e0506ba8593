import { type Graph, nodeLabel } from '../builder/graph/graph.js';
import type { Model } from '../builder/model.js';
import type { ElementType } from '../builder/onnx/element-type.js';
import type { SiteTraits } from '../ops/core/definition.js';
import { operators } from '../ops/index.js';
import { refusalOf } from './choice.js';
import { findSites } from './find.js';
import type { Site, Sizes, Skipped } from './site.js';

/** A site as plain data. A size is a number, the names of the dynamic axes that it is made of, or `?`. */
export interface SiteReport extends Sizes<number | string>, SiteTraits {
  index: number;
  node: string;
  /** The nodes whose subgraphs hold the site, outermost first. */
  within: string[];
  /** `unfused`, or the operator that computes the site now. */
  spelling: string;
  type: ElementType;
  scale: number;
  softcap: number;
  cache: boolean;
  keepsWeights: boolean;
  /** The operators that can stand at the site without training. */
  accepts: string[];
}

export interface Inspection {
  sites: SiteReport[];
  skipped: Skipped[];
}

/** Lists a model's attention sites, and what looks like one but is not. The model is not changed. */
export function inspect(model: Model): Inspection {
  const { sites, skipped } = findSites(model.clone());
  return { sites: sites.map(reportSite), skipped };
}

/** @internal */
export function reportSite(site: Site, index: number): SiteReport {
  const { inference, spelling, type, traits, attributes, cache, keepsWeights } = site;
  const holders = ({ outer }: Graph): string[] => (outer ? [...holders(outer.graph), nodeLabel(outer.node)] : []);
  const sizes = Object.entries(site.sizes).map(([name, size]) => [name, inference.symbols.describe(size)]);
  return {
    index,
    node: nodeLabel(site.node),
    within: holders(inference.graph),
    spelling,
    type,
    ...(Object.fromEntries(sizes) as Sizes<number | string>),
    scale: Number(attributes.scale),
    softcap: Number(attributes.softcap),
    ...traits,
    cache,
    keepsWeights,
    accepts: operators.filter((op) => !op.needsTraining && !refusalOf(site, { op: op.name })).map((op) => op.name),
  };
}
