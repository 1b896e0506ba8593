import { createHash } from 'node:crypto';
import type { Model } from '../builder/model.js';
import { externalRange, externalTensors } from '../builder/onnx/external-data.js';
import { product, type Tensor } from '../builder/onnx/tensor.js';
import { InputError, UsageError } from '../common/errors.js';
import { checkLimit } from '../common/limits.js';
import { mapValues } from '../common/records.js';
import { areCounts, isCount, isRecord, parseJson } from '../formats/json.js';
import type { Settings } from '../ops/core/attributes.js';
import { findOperator } from '../ops/index.js';
import { type Choice, userSettings } from '../rewriter/choice.js';
import { findSitesInCopy } from '../rewriter/replace.js';
import type { Choices, Rewritten } from '../rewriter/rewrite.js';
import { concerning, readWholeFile } from '../runtime/node/files.js';
import { writeAtomically } from '../runtime/node/staging.js';
import { rewriteAsFormat1, rewriteByTensor } from './plan-sites.js';

const format = 'attnpack-plan';
const version = 2;

/** A choice for each site of one model, as JSON. Sites that are not listed stay as they are. */
export interface Plan {
  format: typeof format;
  version: number;
  /** Of the model and its external weights. */
  sha256: string;
  /** From format 2 on: for each index, the tensor that its site makes. Without it, the indices are those of `inspect`. */
  tensors?: readonly string[];
  sites: {
    index: number;
    op: string;
    /** Every attribute, so that the plan outlives a change of default. */
    set: Settings;
    heads?: readonly number[];
    /** Little-endian float32, in base64. */
    fitted?: Record<string, { dims: readonly number[]; float32: string }>;
  }[];
}

export function fingerprint(model: Model): string {
  const hash = createHash('sha256').update(model.encode());
  const ranges = externalTensors(model.proto).map(externalRange);
  for (const { location, offset, length = 0 } of new Map(ranges.map((own) => [JSON.stringify(own), own])).values()) {
    for (let done = 0; done < length; done += 2 ** 24) {
      hash.update(
        model.externalData!.read({ location, offset: offset + done, length: Math.min(2 ** 24, length - done) }),
      );
    }
  }
  return hash.digest('hex');
}

/** @internal */
export function makePlan(model: Model, choices: Choices): Plan {
  const sites = [...choices].map(([index, { op, set, heads, fitted }]) => ({
    index,
    op,
    set: userSettings(findOperator(op), set),
    heads,
    fitted:
      fitted &&
      mapValues(fitted, ({ dims, data }) => ({
        dims,
        float32: Buffer.from(Float32Array.from(data).buffer).toString('base64'),
      })),
  }));
  const { tensors } = findSitesInCopy(model);
  return { format, version, sha256: fingerprint(model), tensors, sites: sites.sort((a, b) => a.index - b.index) };
}

/** Rewrites the model that the plan was made for, and refuses any other. */
export function applyPlan(model: Model, plan: Plan): Rewritten {
  try {
    const choices = choicesIn(plan);
    if (plan.sha256 !== fingerprint(model))
      throw new InputError('the plan was made for a different model; tune this one');
    const result =
      plan.version === 1 ? rewriteAsFormat1(model, choices) : rewriteByTensor(model, choices, plan.tensors);
    if (result.sites.length < choices.size)
      throw new InputError(`the plan cannot be followed: ${result.skipped.at(-1)!.reason}`);
    return result;
  } catch (cause) {
    // What would be wrong usage on a command line is here a fault of the file.
    throw cause instanceof UsageError
      ? new InputError(`the plan cannot be followed: ${cause.message}`, { cause })
      : cause;
  }
}

function expect(holds: boolean, what: string): void {
  if (!holds) throw new InputError(`the plan is damaged: ${what}`);
}

/** @internal */
export function choicesIn(plan: Plan): Choices {
  if (plan?.format !== format) throw new InputError('this is no plan; `attnpack tune` writes one');
  if (isCount(plan.version) && plan.version > version)
    throw new InputError(`the plan has version ${plan.version}; upgrade attnpack to read it`);
  expect([1, version].includes(plan.version) && Array.isArray(plan.sites), 'it needs a version and a list of sites');
  const { tensors = [] } = plan;
  expect(
    Array.isArray(tensors) &&
      tensors.every((name) => typeof name === 'string') &&
      new Set(tensors).size === tensors.length,
    '"tensors" is no list of distinct names',
  );
  const choices = new Map<number, Choice>();
  for (const site of plan.sites) {
    expect(isRecord(site), 'a site is no object');
    const { index, op, set = {}, heads, fitted, ...rest } = site;
    expect(
      isCount(index) && !choices.has(index),
      `site index ${JSON.stringify(index)} is no whole number, or is repeated`,
    );
    expect(!Object.keys(rest).length, `site ${index} has the unknown field "${Object.keys(rest)[0]}"`);
    expect(typeof op === 'string' && isRecord(set), `site ${index} needs an "op" and a "set" of attributes`);
    expect(
      Object.values(set).every((value) => ['number', 'string'].includes(typeof value)),
      `site ${index} sets something that is no number or string`,
    );
    expect(
      (heads === undefined || areCounts(heads)) && (fitted === undefined || isRecord(fitted)),
      `"heads" or "fitted" of site ${index} has the wrong form`,
    );
    const operator = findOperator(op);
    choices.set(index, {
      op: operator.name,
      set: userSettings(operator, set),
      heads,
      fitted: fitted && mapValues(fitted, decodeFitted),
    });
  }
  return new Map([...choices].sort(([a], [b]) => a - b));
}

function decodeFitted(stored: { dims: readonly number[]; float32: string }): Tensor {
  expect(areCounts(stored?.dims) && typeof stored.float32 === 'string', 'a fitted tensor needs "dims" and "float32"');
  const bytes = new Uint8Array(Buffer.from(stored.float32, 'base64'));
  expect(bytes.length === 4 * product(stored.dims), `a fitted tensor's data does not fit its shape [${stored.dims}]`);
  checkLimit('rank', stored.dims.length, 'a fitted tensor');
  return { type: 'float32', dims: stored.dims, data: new Float32Array(bytes.buffer) };
}

/** `applyPlan` checks the content. */
export function loadPlan(path: string): Promise<Plan> {
  return concerning(path, async () => parseJson(await readWholeFile(path)) as Plan);
}

export function savePlan(plan: Plan, path: string): Promise<void> {
  return writeAtomically(path, `${JSON.stringify(plan, undefined, 2)}\n`);
}
