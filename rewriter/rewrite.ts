import { nodeLabel } from '../builder/graph/graph.js';
import type { Model } from '../builder/model.js';
import type { Tensor } from '../builder/onnx/tensor.js';
import { UsageError } from '../common/errors.js';
import { resolveAttributes, type Settings } from '../ops/core/attributes.js';
import { isExact } from '../ops/core/definition.js';
import { isBeyondDefaultDomains } from '../ops/core/format.js';
import { upgradeFormat } from '../ops/core/upgrade-format.js';
import { findOperator } from '../ops/index.js';
import { kernelOperators, withCacheName } from '../ops/kernels.js';
import { FlashAttn } from '../ops/methods/flash-attn/index.js';
import { callChoice, type Choice, refusalOf, userSettings } from './choice.js';
import type { Findings } from './find.js';
import { flashAttnFor } from './fused/portable.js';
import { reportSite, type SiteReport } from './inspect.js';
import { type Attend, findSitesInCopy, replaceSites } from './replace.js';
import type { Site, Skipped } from './site.js';
import { fitsOneNode, isGroupQuery } from './with-cache.js';

export interface RewriteOptions {
  /** The operator's name. The default is the exact `FlashAttn`. */
  op?: string;
  /** Its attributes. */
  set?: Settings;
  /** The indices that `inspect` gives. The default is every site. */
  sites?: readonly number[];
  /** By site index, the inputs of an operator that is fitted to the model, such as `{ codebook }`. */
  fitted?: Record<number, Record<string, Tensor> | undefined>;
  /** Permits an operator that the model was not trained with, such as for a model that will be trained on. */
  allowUntrained?: boolean;
  /**
   * Updates the cache of a `GroupQueryAttention` with standard nodes, around a plain `FlashAttn`. That is slower on
   * the CPU, but reaches our WebGPU and CUDA kernels.
   */
  separateCache?: boolean;
}

export interface Rewritten {
  model: Model;
  /** The sites that were replaced, as they were. */
  sites: (SiteReport & { op: string; exact: boolean })[];
  /** Near misses, then the sites at which the operator cannot stand. */
  skipped: Skipped[];
  warnings: string[];
}

/** @internal */
export type Choices = ReadonlyMap<number, Choice>;

/** Replaces attention by one of our operators, in a copy of the model. */
export function rewrite(original: Model, options: RewriteOptions = {}): Rewritten {
  const findings = findSitesInCopy(original);
  const result = apply(original, findings, choicesFor(findings.sites, options));
  return { ...result, warnings: [...shiftWarnings(findings, options), ...result.warnings] };
}

/** Indices keep their meaning, except after a site that is no longer found. */
function shiftWarnings({ tensors, legacyTensors }: Findings, { sites = [], fitted = {} }: RewriteOptions): string[] {
  const lost = legacyTensors.findIndex((tensor, index) => tensor !== tensors[index]);
  const named = [...sites, ...Object.keys(fitted).map(Number)];
  if (lost < 0 || named.every((index) => index < lost)) return [];
  return [
    `An earlier attnpack had a site ${lost} at "${legacyTensors[lost]}", which is now left, so the indices from ` +
      `${lost} on name other sites than they did. Check them with attnpack inspect.`,
  ];
}

/** The same with a choice of its own for each site index. @internal */
export function rewriteEach(original: Model, choices: Choices): Rewritten {
  return apply(original, findSitesInCopy(original), choices);
}

/** @internal */
export function choicesFor(sites: readonly Site[], options: RewriteOptions): Choices {
  const operator = findOperator(options.op ?? 'FlashAttn');
  const set = userSettings(operator, options.set);
  const indices = options.sites?.toSorted((a, b) => a - b) ?? [...sites.keys()];
  const { allowUntrained, fitted, separateCache } = options;
  const shared = { op: operator.name, set, allowUntrained, separateCache };
  return new Map(indices.map((index) => [index, { ...shared, fitted: fitted?.[index] }]));
}

/** The choices that can stand, by site. The others are added to `skipped`. @internal */
export function accepted({ sites, skipped }: Findings, choices: Choices): Map<Site, Choice & { index: number }> {
  const chosen = new Map<Site, Choice & { index: number }>();
  for (const [index, choice] of choices) {
    const site = sites[index];
    if (!site)
      throw new UsageError(
        `there is no site ${index}; the model has ${sites.length ? `sites 0 to ${sites.length - 1}` : 'none'}`,
      );
    const { name, needsTraining } = findOperator(choice.op);
    if (needsTraining && !choice.allowUntrained) {
      throw new UsageError(
        `${name} would ruin a model that was not trained with it: ${needsTraining}. To go on anyway, pass --allow-untrained`,
      );
    }
    const why = refusalOf(site, choice);
    if (why) skipped.push({ node: nodeLabel(site.node), reason: `${choice.op} cannot stand at site ${index}: ${why}` });
    else chosen.set(site, { ...choice, index });
  }
  return chosen;
}

/** Uses `findings` up. @internal */
export function apply(original: Model, findings: Findings, choices: Choices): Rewritten {
  const chosen = accepted(findings, choices);
  const sites = [...chosen].map(([site, { index, op, set }]) => ({
    ...reportSite(site, index),
    op,
    exact: isExact(findOperator(op), set),
  }));
  const warnings = [...new Set([...chosen].flatMap(([site, choice]) => warningsFor(site, choice)))];
  const model = chosen.size ? replaceChosen(findings, chosen) : original.clone();
  upgradeFormat(model);
  return { model, sites, skipped: findings.skipped, warnings: [...warnings, ...crowdingWarnings(model)] };
}

function crowdingWarnings(model: Model): string[] {
  const crowded = new Set(model.proto.functions.filter(isBeyondDefaultDomains).map(({ name }) => name));
  return [...kernelOperators.map(({ name }) => name), withCacheName]
    .filter((name) => crowded.has(name))
    .map(
      (name) =>
        `The model has so many forms of ${name} that some run without the kernels where the library is registered ` +
        `by hand, as in Python, unless the session has the option attnpack.domains. See docs/file-format.md.`,
    );
}

function replaceChosen({ unfolding }: Findings, chosen: ReadonlyMap<Site, Choice>): Model {
  const attend: Attend = (site, inputs) => {
    const choice = chosen.get(site)!;
    const isFlash = choice.op === FlashAttn.name && !choice.heads;
    return callChoice(site, choice, inputs, isFlash ? flashAttnFor(site, inputs) : undefined);
  };
  const whole = new Map([...chosen].filter(([site, choice]) => fitsOneNode(site, choice)));
  return replaceSites(unfolding, [...chosen.keys()], attend, undefined, whole);
}

function warningsFor(site: Site, choice: Choice): string[] {
  const { spelling, approximate } = site;
  const { op, set = {} } = choice;
  const fixesWindow = isGroupQuery(site.node) && site.traits.window && !fitsOneNode(site, choice);
  const operator = findOperator(op);
  const attributes = resolveAttributes(op, operator.attributes, set);
  return [
    operator.needsTraining && `${operator.name} computes another function than this model was trained with.`,
    operator.warn?.(attributes),
    operator.ruinsPretrained?.(attributes) ? pointerToTune(operator.name) : undefined,
    fixesWindow
      ? "GroupQueryAttention's window is stored as ONNX Runtime 1.24 and later read it. Earlier versions give the original one key more."
      : undefined,
    approximate
      ? `The model had approximate ${spelling} nodes, which are replaced, so its answers may change.`
      : undefined,
  ].filter((warning) => warning !== undefined);
}

const pointerToTune = (op: string): string =>
  `With these settings, ${op} blurs the few keys that pretrained heads rely on, which ruins most such models. ` +
  `To find the sites and settings that yours can take: attnpack tune MODEL -o OUT --ops ${op} --data SAMPLES --max-error E`;
