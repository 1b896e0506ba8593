// npm run bench:models [name...]: tunes each model, and judges the result on data that tuning never saw.
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tuneLines } from '../../cli/tune.js';
import { loadModel } from '../../runtime/node/index.js';
import { renderReport, tune } from '../../tune/index.js';
import { timeInterleaved } from '../../tune/timing.js';
import { MODELS_FOLDER } from '../models/catalog.js';
import { runPython } from '../python.js';
import { kernelSession, stockSession, threads } from '../sessions.js';
import { ocr, rita, whisper } from '../tasks/signals.js';
import { asSamples, observeAll, type Task } from '../tasks/task.js';
import { minilm, smollm2 } from '../tasks/text.js';
import { chosenFrom, milliseconds, verdict } from './console.js';

const folder = join(MODELS_FOLDER, '..', 'bench');

/** Undefined if ORT's optimiser fails on the model. */
function optimised({ name, family }: Task, path: string): string | undefined {
  const result = join(folder, `${name}-optimised.onnx`);
  return existsSync(result) || runPython('current', 'scripts.models.optimise', [path, result, family])
    ? result
    : undefined;
}

async function measure(task: Task): Promise<void> {
  const path = await task.path();
  const rivals = { 'the plain export': path, "ORT's optimiser": optimised(task, path) };
  const { model, result } = await tune(path, {
    ...task.budget,
    data: asSamples(task.samples('tuning')),
    threads,
    maps: true,
  });
  writeFileSync(join(folder, `${task.name}.html`), renderReport(result));
  console.log(`Tuned on ${task.samples('tuning').length} samples in ${result.seconds.toFixed(0)} s.`);
  console.log(tuneLines({ ...result, notes: [] }).join('\n'));

  const sessions = new Map([['tuned', await kernelSession(model)]]);
  for (const [name, file] of Object.entries(rivals)) {
    const session = file && (await stockSession(await loadModel(file)).catch(() => undefined));
    if (session) sessions.set(name, session);
    else console.log(`No figure for ${name}: it gave no model that loads.`);
  }
  const [[ours, original], unseen] = [[...sessions.values()], task.samples('unseen')];
  const quality = task.compare(await observeAll(task, ours, unseen), await observeAll(task, original, unseen));
  const runs = Math.max(3, Math.min(51, Math.floor(10_000 / result.times!.original)));
  const [tuned, ...others] = await timeInterleaved(
    [...sessions.values()].map((session) => () => session.run(unseen[0])),
    { runs, warmUps: runs > 3 ? 2 : 0 },
  );
  for (const session of sessions.values()) await session.release();

  const ratios = others.map(
    ({ median }, at) =>
      `${(median / tuned.median).toFixed(2)}× ${[...sessions.keys()][at + 1]} (${milliseconds(median)})`,
  );
  const least = Math.min(...others.map(({ median }) => median)) / tuned.median;
  console.log(`Unseen: ${quality.text}; ${verdict(quality.holds)}`);
  console.log(
    `Speed: ${milliseconds(tuned.median)}, ${ratios.join(', ')}; target ${task.atLeast}× ${verdict(least >= task.atLeast)}`,
  );
  console.log(
    `Attention was ${(100 * (result.attentionShare?.original ?? NaN)).toFixed(0)}% of the plain export's time.`,
  );
}

mkdirSync(folder, { recursive: true });
for (const task of chosenFrom([rita, minilm, whisper, ocr(256), smollm2(8192)] as Task[])) {
  console.log(`\n## ${task.title}`);
  if (task.missing) console.log(`Skipped; ${task.missing}.`);
  else await measure(task);
}
