import { InputError } from '../common/errors.js';
import { operators } from '../ops/index.js';
import { compareOutputs, type Difference } from './compare.js';
import { readTraits } from './model-traits.js';
import { type Backend, type Runner, Runtime } from './runner.js';
import { type Extent, takesCache } from './samples/generate.js';
import { runOnSamples } from './samples/index.js';

export interface VerifyOptions {
  data?: string;
  maxError?: number;
  /** Called with each sample's name once the original has run on it. */
  onSample?(name: string): void;
}

/** The worst output on the worst sample. */
export interface BackendResult extends Difference {
  backend: Backend;
  sample: string;
}

export interface Verification {
  passed: boolean;
  /** That of the worst backend. */
  error: number;
  maxError: number;
  maxErrorReason: string;
  samples: number;
  generated: boolean;
  backends: BackendResult[];
  notes: string[];
}

/** The long input spans several tiles and is beyond the budgets within which approximate operators are exact. */
const extents: Extent[] = [
  { batch: 1, length: 160, past: 5 },
  { batch: 2, length: 12, past: 0 },
  { batch: 1, length: 9, past: 3 },
];
const decodingStep: Extent = { batch: 2, length: 1, past: 7 };

/** Compares a rewritten model, on the kernels and on its portable bodies, with its original on stock ORT. */
export async function verify(originalPath: string, path: string, options: VerifyOptions = {}): Promise<Verification> {
  const [{ inputs, tolerance }, { operators: used }] = await readTraits([originalPath, path]);
  const { maxError, reason } =
    options.maxError === undefined ? tolerance : { maxError: options.maxError, reason: 'as given' };
  const notes = new Set<string>();
  const notify = (note: string): void => void notes.add(note);
  const generated = options.data === undefined;
  if (!used.length) notify(`${path} has none of attnpack's operators.`);
  if (generated && operators.some(({ name, exact }) => !exact && used.includes(name))) {
    notify("An approximate operator's error depends on the data: pass --data to measure it on real inputs.");
  }

  return Runtime.use(async (runtime) => {
    const backends: Backend[] = used.length ? ['portable'] : ['stock'];
    if (used.length && (await runtime.loadKernels(notify))) backends.unshift('kernels');
    const original = await runtime.open(originalPath, 'stock');
    const runners = new Map<Backend, Runner>();
    for (const backend of backends) runners.set(backend, await runtime.open(path, backend));

    const choice = { data: options.data, extents: takesCache(inputs) ? [...extents, decodingStep] : extents };
    const worst = new Map<Backend, BackendResult>();
    let samples = 0;
    for await (const [sample, expected] of runOnSamples(original, inputs, choice, notify)) {
      options.onSample?.(sample.name);
      samples++;
      for (const [backend, runner] of runners) {
        for (const { output, error, remark } of compareOutputs(await runner.run(sample), expected)) {
          if (remark && error < Infinity) notify(`Output "${output}", on some samples: ${remark}.`);
          if (error > (worst.get(backend)?.error ?? -1)) {
            worst.set(backend, { backend, error, output, sample: sample.name, remark });
          }
        }
      }
    }
    if (!worst.size) throw new InputError(`${originalPath} has no outputs to compare`);
    const results = [...worst.values()];
    const error = Math.max(...results.map((result) => result.error));
    const verdict = { passed: error <= maxError, error, maxError, maxErrorReason: reason };
    return { ...verdict, samples, generated, backends: results, notes: [...notes] };
  });
}
