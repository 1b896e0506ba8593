// The second measure: how far each site, and anything else that changed, is from the original on the same inputs.
import { compareOutputs, type Difference } from '../compare.js';
import type { Checkpoint } from '../pairing/changes.js';
import { sideBySide } from '../pairing/side-by-side.js';
import type { Backend, Outputs, Runtime } from '../runner.js';
import { listNames } from '../samples/convert.js';
import type { Notify, Sample } from '../samples/sample.js';
import type { Pair } from './models.js';
import { isTelling } from './outputs.js';

/** The worst result at one tensor, over the samples and backends. */
export interface SiteResult {
  /** The name in the original. */
  tensor: string;
  /** False for a change in which none of our nodes takes part. */
  attention: boolean;
  error: number;
  backend: Backend;
  sample: string;
  remark?: string;
}

export interface SiteCheck {
  runtime: Runtime;
  pair: Pair;
  backends: readonly Backend[];
  /** Called once for each backend. */
  samples(): AsyncIterable<Sample> | Iterable<Sample>;
  notify: Notify;
}

/** Leaves out, with a note, the tensors about which the samples say nothing. */
export async function measureSites({ runtime, pair, backends, samples, notify }: SiteCheck): Promise<SiteResult[]> {
  const { original, rewritten, changes } = pair;
  if (pair.isUnchanged) return [];
  const { model, pairs } = sideBySide(original.model, rewritten.model, changes);
  const worst = new Map<Checkpoint, SiteResult>();
  for (const backend of backends) {
    const runner = await runtime.open(original.path, backend, { instead: model });
    for await (const sample of samples()) {
      const outputs = await runner.run(sample);
      for (const { checkpoint, expected, actual } of pairs) {
        const attention = checkpoint.sites > 0;
        const { error, remark } = compareAt(outputs[actual], outputs[expected], attention);
        const counts = error > 0 || isTelling(outputs[expected]);
        if (!counts || error <= (worst.get(checkpoint)?.error ?? -1)) continue;
        worst.set(checkpoint, { tensor: checkpoint.name, attention, error, backend, sample: sample.name, remark });
      }
    }
    await runner.release();
  }

  const checkpoints = pairs.map(({ checkpoint }) => checkpoint);
  const unchecked = checkpoints.filter((checkpoint) => checkpoint.sites && !worst.has(checkpoint));
  if (unchecked.length) {
    const names = listNames(unchecked.map(({ name }) => name));
    notify(`NOT checked, as no sample reached them or gave them more than zeros and NaNs: the sites of ${names}.`);
  }
  if (checkpoints.some(({ sites }) => sites > 1)) {
    notify('Some sites were compared together, as the tensors between them have other names than in the original.');
  }
  return checkpoints.flatMap((checkpoint) => worst.get(checkpoint) ?? []);
}

/**
 * Outside the sites, a tensor may hold huge values, such as a mask's, beside which no change would show. So there the
 * error is at least the mean of the elements' own relative errors.
 */
function compareAt(actual: Outputs[string], expected: Outputs[string], isSite: boolean): Omit<Difference, 'output'> {
  const [{ error, remark }] = compareOutputs({ tensor: actual }, { tensor: expected });
  if (error === Infinity) return { error, remark };
  if (isSite || !error) return { error };
  const found = actual.data as Float32Array;
  const sum = (expected.data as Float32Array).reduce((total, value, at) => {
    const share = Math.abs(found[at] - value) / Math.max(Math.abs(found[at]), Math.abs(value));
    return total + (share || 0);
  }, 0);
  return { error: Math.max(error, sum / found.length) };
}
