import { writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { withProgressBar } from '../../cli/progress.js';
import { tuneLines } from '../../cli/tune.js';
import { loadModel, saveModel } from '../../runtime/node/index.js';
import { renderReport, tune } from '../../tune/index.js';
import { kernelSession, stockSession, threads } from '../sessions.js';
import { rita } from '../tasks/signals.js';
import { asSamples, observeAll } from '../tasks/task.js';

/** Builds the RITA imputer with dense attention, tunes it, and tries the result on windows that tuning never saw. */
export async function showTuning(): Promise<void> {
  console.log('Tuning a model that fills gaps in 10,000 steps of an electrocardiogram:\n');
  const path = await rita.path();
  const data = asSamples(await rita.samples('tuning'));
  const { model, result } = await withProgressBar(false, (onProgress) =>
    tune(path, { ...rita.budget, data, threads, maps: true, onProgress }),
  );
  console.log(tuneLines(result).join('\n'));

  const seen = [];
  for (const session of [await kernelSession(model), await stockSession(await loadModel(path))]) {
    seen.push(await observeAll(rita, session, await rita.samples('development')));
    await session.release();
  }
  console.log(`\nOn two windows that tuning never saw: ${rita.compare(seen[0], seen[1], 'development').text}.`);

  const [tuned, report] = ['tuned.onnx', 'report.html'].map((name) => relative('.', join(dirname(path), name)));
  await saveModel(model, tuned);
  writeFileSync(report, renderReport(result));
  console.log(`Wrote ${tuned}. Open ${report} to see each choice.`);
}
