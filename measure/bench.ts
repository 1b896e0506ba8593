import { readTraits } from './model-traits.js';
import { type Backend, type Runner, Runtime } from './runner.js';
import type { Extent } from './samples/generate.js';
import { runOnSamples } from './samples/index.js';
import { defaultRuns, timeInterleaved, type Timing, withRatios } from './timing.js';

export interface BenchOptions {
  data?: string;
  /** The default is ORT's, one for each core. */
  threads?: number;
  runs?: number;
  /** Called with each sample's name before it is timed. */
  onSample?(name: string): void;
}

export interface Benchmark {
  /** Times are those of one sample, averaged over the samples. */
  models: ({ model: string; backend: Backend } & Timing)[];
  threads: number | 'default';
  runs: number;
  samples: number;
  generated: boolean;
  notes: string[];
}

/** The longest of these that the model takes is used. */
const extents: Extent[] = [512, 128, 12].map((length) => ({ batch: 1, length, past: 0 }));

/** Times models on the same samples: those with our nodes on the kernels, and the others on stock ORT. */
export async function bench(paths: readonly string[], options: BenchOptions = {}): Promise<Benchmark> {
  const { data, threads, runs = defaultRuns } = options;
  const traits = await readTraits(paths);
  const notes = new Set<string>();
  const notify = (note: string): void => void notes.add(note);

  return Runtime.use(async (runtime) => {
    const backends: Backend[] = [];
    const runners: Runner[] = [];
    for (const { path, operators } of traits) {
      backends.push(!operators.length ? 'stock' : (await runtime.loadKernels(notify)) ? 'kernels' : 'portable');
      runners.push(await runtime.open(path, backends.at(-1)!, { threads }));
    }
    const timings: Timing[][] = [];
    const { inputs, sizes } = traits[0];
    for await (const [sample] of runOnSamples(runners[0], inputs, { data, extents, sizes, limit: 1 }, notify)) {
      options.onSample?.(sample.name);
      const tasks = runners.map((runner) => () => runner.run(sample));
      timings.push(await timeInterleaved(tasks, { runs }));
    }
    const mean = (index: number, key: keyof Timing): number =>
      timings.reduce((sum, timing) => sum + timing[index][key], 0) / timings.length;
    const means = withRatios(paths.map((_, index) => ({ median: mean(index, 'median'), best: mean(index, 'best') })));
    return {
      models: means.map((timing, index) => ({ model: paths[index], backend: backends[index], ...timing })),
      threads: threads ?? 'default',
      runs,
      samples: timings.length,
      generated: data === undefined,
      notes: [...notes],
    };
  });
}
