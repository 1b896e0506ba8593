// The first measure: how far the outputs of the two whole models are apart.
import { InputError } from '../../common/errors.js';
import type { Difference } from '../compare.js';
import type { Backend, Runtime } from '../runner.js';
import { type Extent, takesCache } from '../samples/generate.js';
import { runOnSamples } from '../samples/index.js';
import type { InputSpec, Notify, Sample } from '../samples/sample.js';
import { openSubject, type SeededRunner, type Subject } from './models.js';
import { isTelling, measureOutputs, type OutputDifference } from './outputs.js';

/** The worst output on the worst sample. */
export interface BackendResult extends Difference {
  backend: Backend;
  sample: string;
}

/** An output's largest difference between the two models. */
export interface Finding extends OutputDifference {
  sample: Sample;
}

/** The long input spans several tiles and is beyond the budgets within which approximate operators are exact. */
const extents: Extent[] = [
  { batch: 1, length: 160, past: 5 },
  { batch: 2, length: 12, past: 0 },
  { batch: 1, length: 9, past: 3 },
];
const decodingStep: Extent = { batch: 2, length: 1, past: 7 };

/** Models that are further apart may have drawn different amounts of random numbers. */
const divergence = 1e-2;

interface WholeCheck {
  runtime: Runtime;
  original: Subject;
  rewritten: Subject;
  backends: readonly Backend[];
  inputs: readonly InputSpec[];
  sizes: readonly number[];
  data?: string;
  metric: string;
  onStep?(status: string): void;
  notify: Notify;
}

interface WholeResult {
  results: BackendResult[];
  /** One for each output, the largest first. */
  findings: Finding[];
  count: number;
  /** Those from files may be many, and are not kept. */
  generatedSamples: Sample[];
  isTelling: boolean;
}

/** Runs both models on every sample, and keeps the worst results. */
export async function compareWhole(check: WholeCheck): Promise<WholeResult> {
  const { runtime, original, rewritten, backends, inputs, sizes, data, metric, onStep, notify } = check;
  const reference = await openSubject(runtime, original, 'stock');
  const runners = new Map<Backend, SeededRunner>();
  for (const backend of backends) runners.set(backend, await openSubject(runtime, rewritten, backend));

  const choice = { data, sizes, extents: takesCache(inputs) ? [...extents, decodingStep] : extents };
  const byBackend = new Map<Backend, BackendResult>();
  const byOutput = new Map<string, Finding>();
  const seen = { count: 0, generatedSamples: [] as Sample[], isTelling: false };
  const rewindAll = async (): Promise<void> => {
    for (const runner of [reference, ...runners.values()]) await runner.rewind();
  };
  for await (const [sample, outputs] of runOnSamples(reference, inputs, choice, notify)) {
    onStep?.(sample.name);
    // The original alone ran the samples that it refused.
    const isAhead = reference.draws > runners.get(backends[0])!.draws + 1;
    if (isAhead) await rewindAll();
    const expected = isAhead ? await reference.run(sample) : outputs;
    let hasDiverged = false;
    seen.count++;
    seen.isTelling ||= Object.values(expected).some(isTelling);
    if (data === undefined) seen.generatedSamples.push(sample);
    for (const [backend, runner] of runners) {
      for (const difference of await measureOutputs(metric, await runner.run(sample), expected, sample)) {
        const { output, error, remark, distance } = difference;
        hasDiverged ||= distance > divergence;
        if (remark && error < Infinity) notify(`Output "${output}", on some samples: ${remark}.`);
        if (error > (byBackend.get(backend)?.error ?? -1)) {
          byBackend.set(backend, { backend, error, output, sample: sample.name, remark });
        }
        if (distance > (byOutput.get(output)?.distance ?? -1)) byOutput.set(output, { ...difference, sample });
      }
    }
    if (hasDiverged) await rewindAll();
  }
  if (!byBackend.size) throw new InputError(`${original.path} has no outputs to compare`);
  for (const runner of [reference, ...runners.values()]) await runner.release();
  const findings = [...byOutput.values()].sort((a, b) => b.distance - a.distance || 0);
  return { ...seen, results: [...byBackend.values()], findings };
}
