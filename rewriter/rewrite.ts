import type { Builder } from '../builder/builder.js';
import { UsageError } from '../builder/errors.js';
import { nodeLabel } from '../builder/graph.js';
import type { Model } from '../builder/model.js';
import { encodeTensor, type Tensor } from '../builder/tensor.js';
import type { Value } from '../builder/value.js';
import { resolveAttributes, type Settings } from '../ops/attributes.js';
import type { Operator } from '../ops/definition.js';
import { findOperator } from '../ops/index.js';
import type { Findings } from './find.js';
import { reportSite, type SiteReport } from './inspect.js';
import { callAtSite, findSitesInCopy, replaceSites } from './replace.js';
import type { Skipped } from './site.js';

export interface RewriteOptions {
  /** The operator's name. The default is the exact `FlashAttn`. */
  op?: string;
  /** Its attributes. */
  set?: Settings;
  /** The indices that `inspect` gives. The default is every site. */
  sites?: readonly number[];
  /** By site index, the inputs of an operator that is fitted to the model, such as `{ codebook }`. */
  fitted?: Record<number, Record<string, Tensor>>;
}

export interface Rewritten {
  model: Model;
  /** The sites that were replaced, as they were. */
  sites: (SiteReport & { op: string })[];
  /** Near misses, then the sites at which the operator cannot stand. */
  skipped: Skipped[];
  warnings: string[];
}

export interface Choice extends Findings {
  operator: Operator;
  settings: Settings;
  /** The indices of the sites that are asked for and that accept the operator. */
  chosen: number[];
}

export function chooseSites(original: Model, { op = 'FlashAttn', set = {}, sites: asked }: RewriteOptions): Choice {
  const operator = findOperator(op);
  const fixed = Object.keys(set).find((name) => operator.attributes[name]?.fromSite);
  if (fixed) throw new UsageError(`${operator.name}: "${fixed}" is read from the model and cannot be set`);
  const settings = resolveAttributes(operator.name, operator.attributes, set);
  const { unfolding, sites, skipped } = findSitesInCopy(original);

  const stray = asked?.find((index) => !sites[index]);
  if (stray !== undefined) {
    throw new UsageError(
      `there is no site ${stray}; the model has ${sites.length ? `sites 0 to ${sites.length - 1}` : 'none'}`,
    );
  }
  const chosen = [...sites.keys()].filter((index) => {
    if (asked && !asked.includes(index)) return false;
    const why = operator.refuse(sites[index].traits, settings);
    if (why)
      skipped.push({
        node: nodeLabel(sites[index].node),
        reason: `${operator.name} cannot stand at site ${index}: ${why}`,
      });
    return !why;
  });
  return { unfolding, sites, skipped, operator, settings, chosen };
}

/** Replaces attention by one of our operators, in a copy of the model. */
export function rewrite(original: Model, options: RewriteOptions = {}): Rewritten {
  const { unfolding, sites, skipped, operator, settings, chosen } = chooseSites(original, options);
  if (!chosen.length) return { model: original.clone(), sites: [], skipped, warnings: [] };

  const needed = operator.fitted?.input;
  if (needed && !chosen.every((index) => options.fitted?.[index]?.[needed])) {
    throw new UsageError(
      `${operator.name} needs a ${needed} for each site; pass --data with samples of the model's inputs to fit it on`,
    );
  }
  const reports = chosen.map((index) => ({ ...reportSite(sites[index], index), op: operator.name }));
  const indices = new Map(chosen.map((index) => [sites[index], index]));
  const model = replaceSites(unfolding, [...indices.keys()], (site, inputs) => {
    const fitted = Object.entries(options.fitted?.[indices.get(site)!] ?? {});
    const stored = fitted.map(([name, tensor]) => [name, store(inputs.Q.builder, name, tensor)]);
    return callAtSite(site, operator, { ...inputs, ...Object.fromEntries(stored) }, settings);
  });
  const warning = operator.warn?.(settings);
  return { model, sites: reports, skipped, warnings: warning ? [warning] : [] };
}

function store(b: Builder, hint: string, tensor: Tensor): Value {
  const { graph } = b.model;
  const name = b.model.freshName(b.prefix + hint);
  graph.proto.initializer = [...graph.proto.initializer, encodeTensor(tensor, name)];
  graph.reindex();
  return b.value(name, tensor.type);
}
