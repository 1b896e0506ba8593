import { InputError } from '../../common/errors.js';
import { operators } from '../../ops/index.js';
import { resolveMetric } from '../metrics.js';
import { type ModelTraits, readTraits } from '../model-traits.js';
import { type Backend, Runtime } from '../runner.js';
import { readSamples } from '../samples/read.js';
import type { Notify } from '../samples/sample.js';
import { loadSubject, pairUp } from './models.js';
import { isQuadratic, measureSelfDifference, type SelfDifference } from './self-difference.js';
import { measureSites, type SiteResult } from './sites.js';
import { isPass, judge, type Outcome, sitesHold } from './verdict.js';
import { type BackendResult, compareWhole } from './whole.js';

export interface VerifyOptions {
  data?: string;
  /** A limit for the outputs that nothing excuses. */
  maxError?: number;
  /** One of `metricNames`, for the outputs. The default is `relative`, which the sites are always measured in. */
  metric?: string;
  /** Called with what is being done. */
  onStep?(status: string): void;
}

export interface Verification {
  passed: boolean;
  outcome: Outcome;
  metric: string;
  /** That of the outputs, on the worst backend. */
  error: number;
  maxError: number;
  maxErrorReason: string;
  samples: number;
  generated: boolean;
  backends: BackendResult[];
  /** Null if they could not be compared. A note then says why. */
  sites: SiteResult[] | null;
  maxSiteError: number;
  /** Null if it could not be measured. */
  selfDifference: SelfDifference | null;
  notes: string[];
}

/** Compares a rewritten model, on the kernels and on its portable bodies, with its original on stock ORT. */
export async function verify(originalPath: string, path: string, options: VerifyOptions = {}): Promise<Verification> {
  const { data, metric = 'relative', onStep } = options;
  resolveMetric({ metric }); // Refuses an unknown one before any work.
  const [traits, { operators: used }] = await readTraits([originalPath, path]);
  const { inputs, sizes, computesInFloat16 } = traits;
  const { maxError, reason } = limitOf(traits, metric, options.maxError);
  const maxSiteError = computesInFloat16 ? 2e-2 : 1e-4;
  const original = await loadSubject(originalPath);
  const rewritten = await loadSubject(path);

  const notes = new Set<string>();
  const notify = (note: string): void => void notes.add(note);
  const generated = data === undefined;
  if (!used.length) notify(`${path} has none of attnpack's operators.`);
  if (generated && operators.some(({ name, exact }) => !exact && used.includes(name))) {
    notify("An approximate operator's error depends on the data: pass --data to measure it on real inputs.");
  }
  if (original.isRandom) notify('The original has random nodes. Both models were given the same seeds.');
  if (original.hasSlidingCache) notify('The rows of a sliding cache that hold no token were not compared.');

  return Runtime.use(async (runtime) => {
    const backends: Backend[] = used.length ? ['portable'] : ['stock'];
    if (used.length && (await runtime.loadKernels(notify))) backends.unshift('kernels');
    const whole = await compareWhole({
      runtime,
      original,
      rewritten,
      backends,
      inputs,
      sizes,
      data,
      metric,
      onStep,
      notify,
    });
    const { results, findings } = whole;

    onStep?.('Comparing the sites');
    const unpaired = 'The sites could NOT be compared';
    const pair = await attempt(unpaired, notify, () => pairUp(original, rewritten));
    const samples = () => (generated ? whole.generatedSamples : readSamples(data, inputs, notify));
    const sites =
      pair && (await attempt(unpaired, notify, () => measureSites({ runtime, pair, backends, samples, notify })));

    onStep?.('Comparing the original with itself');
    const excess = findings.filter(({ error }) => error > maxError);
    const isLimitGiven = options.maxError !== undefined;
    const isSound = excess.every(({ distance }) => distance < Infinity);
    const selfCheck = {
      runtime,
      metric,
      computesInFloat16,
      findings: excess.length ? excess : findings.slice(0, 1),
      persists: excess.length > 0 && isSound && !isLimitGiven && sitesHold(sites, maxSiteError),
    };
    const unmeasured = 'The original could NOT be compared with itself';
    const selfDifference =
      pair && (await attempt(unmeasured, notify, () => measureSelfDifference({ ...selfCheck, pair })));

    const error = Math.max(...results.map((result) => result.error));
    const measures = { error, maxError, generated, sites, maxSiteError, selfDifference };
    const outcome = judge({
      ...measures,
      isLimitGiven,
      isSound,
      isRandom: original.isRandom,
      isTelling: whole.isTelling,
      isUnchanged: !!pair?.isUnchanged,
    });
    return {
      passed: isPass(outcome),
      outcome,
      metric,
      ...measures,
      maxErrorReason: reason,
      samples: whole.count,
      backends: results,
      notes: [...notes],
    };
  });
}

function limitOf({ tolerance }: ModelTraits, metric: string, given?: number): ModelTraits['tolerance'] {
  if (given !== undefined) return { maxError: given, reason: 'as given' };
  return isQuadratic(metric) ? { ...tolerance, maxError: tolerance.maxError ** 2 } : tolerance;
}

/** For a measure that the models may not allow. Its absence never helps one to pass on the strength of its sites. */
async function attempt<T>(otherwise: string, notify: Notify, measure: () => T | Promise<T>): Promise<T | null> {
  try {
    return await measure();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    notify(`${otherwise}: ${error.message}`);
    return null;
  }
}
