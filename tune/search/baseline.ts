import { product } from '../../builder/onnx/tensor.js';
import { InputError } from '../../common/errors.js';
import type { Metric } from '../../measure/metrics.js';
import type { Runner } from '../../measure/runner.js';
import type { Sample } from '../../measure/samples/sample.js';
import type { Choices } from '../../rewriter/rewrite.js';
import type { Spool } from '../spool.js';
import type { Trial, Workbench } from './workbench.js';

/** With fewer held-out samples than this, the measured error says little about others. */
const enoughHeldOut = 8;

export interface SampleSets {
  /** The largest first. */
  search: (() => Sample)[];
  heldOut: (() => Sample)[];
  /** Whether the largest of both sets have one size. */
  areAlike: boolean;
}

/** Deals the samples out in turns by size, so that both sets have long ones. */
export async function splitSamples(
  samples: AsyncIterable<Sample> | Iterable<Sample>,
  spool: Spool,
  notify: Workbench['notify'],
): Promise<SampleSets> {
  const all: { size: number; load(): Sample }[] = [];
  for await (const { name, feeds } of samples) {
    const [size, kept] = [Object.values(feeds).reduce((sum, { dims }) => sum + product(dims), 0), spool.keep(feeds)];
    all.push({ size, load: () => ({ name, feeds: kept() }) });
  }
  if (!all.length) throw new InputError('there are no samples to tune on');
  const sorted = all.sort((a, b) => b.size - a.size).map(({ load }) => load);
  const [search, heldOut] = [0, 1].map((turn) => sorted.filter((_, at) => at % 2 === turn));
  if (heldOut.length < enoughHeldOut) {
    const state = heldOut.length
      ? `only ${heldOut.length} could be kept out of the search`
      : 'with one, none is left to confirm on';
    notify(`Too few samples: ${state}. Give ${2 * enoughHeldOut} or more that are like your real inputs.`);
  }
  return { search, heldOut, areAlike: all[0].size === (all[1] ?? all[0]).size };
}

/** Runs a version of the model, and keeps its outputs as the right ones. Also gives each run's milliseconds. */
export function recordTrials(
  bench: Workbench,
  spool: Spool,
  choices: Choices,
  samples: readonly (() => Sample)[],
  onSample: (done: number) => void,
): Promise<{ trials: Trial[]; times: number[] }> {
  return bench.with(choices, async (runner: Runner) => {
    const trials: Trial[] = [];
    const times: number[] = [];
    for (const sample of samples) {
      bench.clock.check();
      onSample(trials.length / samples.length);
      const loaded = sample();
      const start = performance.now();
      const outputs = await runner.run(loaded);
      times.push(performance.now() - start);
      trials.push({ sample, expected: spool.keep(outputs) });
    }
    return { trials, times };
  });
}

/** Milliseconds after which an original that agrees with exact kernels is run no further. */
const enoughOfOriginal = 10_000;

/** A difference below this share of the budget counts as agreement. */
const negligible = 0.01;

/**
 * Runs the original on trials that expect the exact kernels' outputs. Returns the trials with the original's outputs
 * in their place, as far as it was run, the exact kernels' worst error, and the slowest run's milliseconds.
 */
export function consultOriginal(
  bench: Workbench,
  spool: Spool,
  exactTrials: readonly Trial[],
  metric: Metric,
  maxError: number,
): Promise<{ trials: Trial[]; error: number; slowest: number }> {
  return bench.with(new Map(), async (runner) => {
    const trials = [...exactTrials];
    let error = 0;
    let slowest = 0;
    let spent = 0;
    for (const [at, { sample, expected }] of exactTrials.entries()) {
      if (error > maxError || (spent > enoughOfOriginal && error <= negligible * maxError)) break;
      bench.clock.check();
      const loaded = sample();
      const start = performance.now();
      const outputs = await runner.run(loaded);
      const time = performance.now() - start;
      spent += time;
      slowest = Math.max(slowest, time);
      error = Math.max(error, await metric(expected(), outputs, loaded));
      trials[at] = { sample, expected: spool.keep(outputs) };
    }
    return { trials, error, slowest };
  });
}
