// What an exact rewrite costs where attnpack is not loaded: time and memory on stock ORT, against the original's.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { rewrite } from '../../../index.js';
import { stopSpinningAfterRun } from '../../../measure/runner.js';
import { timeInterleaved } from '../../../measure/timing.js';
import { threads } from '../../sessions.js';
import { milliseconds, verdict } from '../console.js';
import { type FormName, sizes, transformer } from '../transformer.js';

const mostRatio = 1.1;
const layers = 2;

interface Case {
  form: FormName;
  runtime: 'native' | 'WebAssembly';
  tokens: number;
  past: number;
}

interface Runner {
  megabytes: number;
  run(): Promise<unknown>;
  stop(): void;
}

async function start(path: string, { runtime, tokens, past }: Case): Promise<Runner> {
  const shapes = {
    x: [1, tokens, sizes.width],
    attention_mask: [1, past + tokens],
    past: [1, sizes.keyHeads, past, sizes.channels],
  };
  const options = runtime === 'native' ? { intraOpNumThreads: threads, extra: { ...stopSpinningAfterRun } } : {};
  const settings = JSON.stringify({ runtime, path, shapes, options });
  // Without --no-liftoff, WebAssembly is compiled anew while it is timed.
  const child = fork(new URL('runner.js', import.meta.url), [settings], { execArgv: ['--no-liftoff', '--expose-gc'] });
  const ended = once(child, 'exit').then(() => Promise.reject(new Error(`${path} did not run on ${runtime} ORT`)));
  const answer = (): Promise<number[]> => Promise.race([once(child, 'message'), ended]);
  const [bytes] = await answer();
  return {
    megabytes: bytes / 1e6,
    run() {
      child.send('run');
      return answer();
    },
    stop: () => child.disconnect(),
  };
}

async function compare(paths: string[], subject: Case): Promise<void> {
  const { form, runtime, tokens, past } = subject;
  const runners = await Promise.all(paths.map((path) => start(path, subject)));
  const runs = past ? 200 : runtime === 'native' ? 9 : 3;
  const tasks = runners.map(({ run }) => run);
  const [before, after] = await timeInterleaved(tasks, { runs, warmUps: 0 });
  for (const runner of runners) runner.stop();

  const time = after.median / before.median;
  const memory = runners[1].megabytes / runners[0].megabytes;
  const work = past ? `one token after ${past.toLocaleString('en')}` : `${tokens.toLocaleString('en')} tokens`;
  console.log(
    `Without kernels, ${runtime}, ${form}, ${work}: ${time.toFixed(2)}× the time of ${milliseconds(before.median)}, ` +
      `${memory.toFixed(2)}× the memory of ${runners[0].megabytes.toFixed(0)} MB; ` +
      `target ${mostRatio}× ${verdict(Math.max(time, memory) <= mostRatio)}`,
  );
}

async function measure(forms: readonly FormName[], runtimes: readonly Case['runtime'][]): Promise<void> {
  if (process.platform !== 'linux') return console.log("portable: skipped; memory is measured through Linux's /proc");
  const folder = await mkdtemp(join(tmpdir(), 'attnpack-bench-'));
  try {
    for (const form of forms) {
      const original = transformer(form, layers);
      const { model, sites } = rewrite(original);
      if (sites.length !== layers) throw new Error(`the ${form} has ${sites.length} sites, not ${layers}`);
      const paths = [join(folder, 'original.onnx'), join(folder, 'rewritten.onnx')];
      await writeFile(paths[0], original.encode());
      await writeFile(paths[1], model.encode());

      const hasCache = original.proto.graph.output.length > 1;
      for (const runtime of runtimes) {
        await compare(paths, { form, runtime, tokens: runtime === 'native' ? 2048 : 1024, past: 0 });
        if (hasCache) await compare(paths, { form, runtime, tokens: 1, past: 512 });
      }
    }
  } finally {
    await rm(folder, { recursive: true });
  }
}

export const portableRuns = [
  {
    name: 'portable',
    run: () => measure(['unfused encoder', 'unfused decoder', 'fused decoder'], ['native', 'WebAssembly']),
  },
  {
    name: 'portable-fused',
    onlyByName: true,
    run: () =>
      measure(
        [
          'MultiHeadAttention',
          'padded MultiHeadAttention',
          'causal MultiHeadAttention',
          'com.microsoft.Attention',
          'ONNX Attention',
          'causal ONNX Attention',
        ],
        ['native'],
      ),
  },
];
