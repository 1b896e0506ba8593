// npm run bench:models [name...]: tunes each model, and judges the result on data that tuning never saw.
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { InferenceSession } from 'onnxruntime-node';
import { tuneLines } from '../../cli/tune.js';
import { loadModel } from '../../runtime/node/index.js';
import { renderReport, tune } from '../../tune/index.js';
import { timeInterleaved } from '../../measure/timing.js';
import { MODELS_FOLDER } from '../models/catalog.js';
import { runPython } from '../python.js';
import { kernelSession, stockSession, threads } from '../sessions.js';
import { smollm2 } from '../tasks/prompts.js';
import { ocr, rita } from '../tasks/signals.js';
import { whisper } from '../tasks/speech.js';
import { asSamples, observeAll, type Task } from '../tasks/task.js';
import { minilm } from '../tasks/text.js';
import { chosenFrom, logStep, milliseconds, verdict } from './console.js';

const folder = join(MODELS_FOLDER, '..', 'bench');

/** Undefined if ORT's optimiser fails on the model. */
function optimised({ name, family }: Task, path: string): string | undefined {
  const result = join(folder, `${name}-optimised.onnx`);
  return existsSync(result) || runPython('current', 'scripts.models.optimise', [path, result, family])
    ? result
    : undefined;
}

type Open = () => Promise<InferenceSession>;
type Openers = Record<string, Open>;

/** Milliseconds for each version, and what was observed of the first two. */
interface Contest {
  times: number[];
  seen: unknown[][];
}

async function sideBySide(task: Task, versions: Open[]): Promise<Contest> {
  const [unseen, sessions] = [await task.samples('development'), await Promise.all(versions.map((open) => open()))];
  const seen = [await observeAll(task, sessions[0], unseen), await observeAll(task, sessions[1], unseen)];
  const timings = await timeInterleaved(
    sessions.map((session) => () => session.run(unseen[0])),
    { runs: 31 },
  );
  for (const session of sessions) await session.release();
  return { times: timings.map(({ median }) => median), seen };
}

/** For runs of minutes and gigabytes: a fresh session for each, timed as it is judged. Further rivals run only once. */
async function oneAtATime(task: Task, versions: Open[]): Promise<Contest> {
  const [times, seen] = [versions.map((): number[] => []), versions.map((): unknown[] => [])];
  for (const [sample, feeds] of (await task.samples('development')).entries()) {
    for (const [at, open] of versions.slice(0, sample ? 2 : undefined).entries()) {
      const [session, start] = [await open(), performance.now()];
      const observe = (outputs: InferenceSession.ReturnType): unknown => {
        times[at].push(performance.now() - start);
        return task.observe(outputs, feeds, sample);
      };
      seen[at].push(await session.run(feeds).then(observe));
      await session.release();
      globalThis.gc?.(); // Outputs hold on to their session's memory.
    }
  }
  return { times: times.map((all) => all.sort((a, b) => a - b)[all.length >> 1]), seen };
}

async function measure(task: Task): Promise<void> {
  const path = await task.path();
  const rivals = { 'the plain export': path, "ORT's optimiser": optimised(task, path) };
  const { model, result } = await tune(path, {
    ...task.budget,
    data: asSamples(await task.samples('tuning')),
    threads,
    maps: true,
    onProgress: task.isHeavy ? logStep : undefined,
  });
  writeFileSync(join(folder, `${task.name}.html`), renderReport(result));
  console.log(`Tuned on ${(await task.samples('tuning')).length} samples in ${result.seconds.toFixed(0)} s.`);
  console.log(tuneLines({ ...result, notes: [] }).join('\n'));

  const open: Openers = { tuned: () => kernelSession(model) };
  for (const [name, file] of Object.entries(rivals)) {
    if (file) open[name] = async () => stockSession(await loadModel(file));
    else console.log(`No figure for ${name}: it failed on this model.`);
  }
  const { times, seen } = await (task.isHeavy ? oneAtATime : sideBySide)(task, Object.values(open));
  const [quality, [tuned, ...others]] = [task.compare(seen[0], seen[1], 'development'), times];
  const ratios = others.map(
    (time, at) => `${(time / tuned).toFixed(2)}× ${Object.keys(open)[at + 1]} (${milliseconds(time)})`,
  );
  const least = Math.min(...others) / tuned;
  console.log(`Unseen: ${quality.text}; ${verdict(quality.holds)}`);
  console.log(
    `Speed: ${milliseconds(tuned)}, ${ratios.join(', ')}; target ${task.atLeast}× ${verdict(least >= task.atLeast)}`,
  );
  const share = result.attentionShare?.original;
  if (share) console.log(`Attention was ${(100 * share).toFixed(0)}% of the plain export's time.`);
}

mkdirSync(folder, { recursive: true });
for (const task of chosenFrom([rita, minilm, whisper, ocr(256), smollm2(8192)] as Task[])) {
  console.log(`\n## ${task.title}`);
  if (task.missing) console.log(`Skipped; ${task.missing}.`);
  else await measure(task);
}
