// The third measure: how far the original is from itself when its sites round differently.
import { nudgedModel, withNudge } from '../pairing/nudged.js';
import type { Outputs, Runtime } from '../runner.js';
import type { Sample } from '../samples/sample.js';
import { openSubject, type Pair } from './models.js';
import { measureOutputs, type OutputDifference } from './outputs.js';
import type { Finding } from './whole.js';

export interface SelfDifference {
  /** Of the worst output, in the metric. It is infinite if that output's length changed. */
  error: number;
  output: string;
  /** The largest share by which the sites' results were changed. It is 0 if the original was only run again. */
  nudge: number;
  /** The outputs that differ between the two models by far more than within the original. */
  unexplained: string[];
}

export interface SelfCheck {
  runtime: Runtime;
  pair: Pair;
  metric: string;
  computesInFloat16: boolean;
  /** The differences to measure against. */
  findings: readonly Finding[];
  /** Whether to try harder while some are unexplained. */
  persists: boolean;
}

/**
 * From the size of rounding up to what a site may be off by. A quantised model moves in rare steps, which a small
 * nudge can miss.
 */
const nudges = { float32: [1e-6, 1e-5, 1e-4, 1e-4, 1e-4], float16: [1e-3, 3e-3, 1e-2] };

/** Two draws of the same noise are seldom further apart than this factor. */
const margin = 4;

export async function measureSelfDifference(check: SelfCheck): Promise<SelfDifference> {
  const { runtime, pair, metric, findings, persists } = check;
  const type = check.computesInFloat16 ? 'float16' : 'float32';
  const model = pair.isUnchanged ? undefined : nudgedModel(pair.original.model, pair.changes, type);
  const runner = await openSubject(runtime, pair.original, 'stock', model);
  const run = async (sample: Sample, share: number, trial = 0): Promise<Outputs> => {
    await runner.rewind();
    return runner.run(model ? withNudge(sample, share, trial) : sample);
  };

  const worst = new Map<string, OutputDifference>();
  const allowed = margin ** (isQuadratic(metric) ? 2 : 1);
  const isUnexplained = ({ output, distance }: Finding): boolean =>
    distance > allowed * (worst.get(output)?.distance ?? 0);
  let nudge = 0;
  for (const sample of new Set(findings.map((finding) => finding.sample))) {
    const isOpen = (): boolean => findings.some((finding) => finding.sample === sample && isUnexplained(finding));
    if (worst.size && !(persists && isOpen())) continue;
    const baseline = await run(sample, 0);
    for (const [trial, share] of nudges[type].entries()) {
      if (model) nudge = Math.max(nudge, share);
      for (const difference of await measureOutputs(metric, await run(sample, share, trial), baseline, sample)) {
        // A NaN that comes and goes excuses nothing.
        if (difference.distance === Infinity) continue;
        if (difference.distance > (worst.get(difference.output)?.distance ?? -1))
          worst.set(difference.output, difference);
      }
      if (!persists || !isOpen()) break;
    }
  }
  await runner.release();

  const { output } = findings[0];
  const unexplained = findings.filter(isUnexplained).map((finding) => finding.output);
  return {
    error: worst.get(unexplained[0] ?? output)?.error ?? 0,
    output: unexplained[0] ?? output,
    nudge,
    unexplained,
  };
}

/** These grow as the square of a small relative error. */
export const isQuadratic = (metric: string): boolean => metric === 'cosine' || metric === 'kl';
