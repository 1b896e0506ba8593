// npm run bench:accuracy [name...]: error against speed for each operator, at every site of a pretrained model.
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { relativeError } from '../../measure/compare.js';
import { fit } from '../../tune/fit.js';
import { timeInterleaved } from '../../measure/timing.js';
import { kernelSession } from '../sessions.js';
import { smollm2 } from '../tasks/prompts.js';
import { ocr } from '../tasks/signals.js';
import { whisper } from '../tasks/speech.js';
import { asSamples, firstOutput, observeAll, type Task } from '../tasks/task.js';
import { minilm } from '../tasks/text.js';
import { chosenFrom } from './console.js';
import { type Setup, titleOf } from './operators.js';
import { atSites } from './sites.js';

const choices: Setup[] = [
  ['FlashAttn', { precision: 'int8' }],
  ['GroupSoftmax', { groups: 64 }],
  ['VQAttn', { codes: 64 }],
  ['NystromAttn', { landmarks: 32 }],
  ['BlockSparseAttn', { block: 32, keep: 0.125 }],
  ['BlockSparseAttn', { block: 32, keep: 0.33 }],
  ['SVDAttn', { rank: 8 }],
  ['SVDAttn', { rank: 16 }],
];

async function measure(task: Task): Promise<void> {
  const path = await task.path();
  const original = await loadModel(path);
  const unseen = await task.samples('development');
  const exact = await kernelSession(rewrite(original).model);
  const [expected, output] = [await observeAll(task, exact, unseen), firstOutput(await exact.run(unseen[0]))];

  console.log(
    '| Operator | Attention error | Attention speed | Output error | Model speed | Quality |\n|---|---|---|---|---|---|',
  );
  for (const [op, set] of choices) {
    const data = asSamples(await task.samples('tuning'));
    const fitted = await fit(path, original, { op, set, data, notify: console.log });
    const { model, sites } = rewrite(original, { op, set, fitted });
    if (!sites.length) continue;
    const alone = await atSites(
      path,
      original,
      new Map(sites.map(({ index }) => [index, { op, set, fitted: fitted[index] }])),
      asSamples(unseen).slice(0, 1),
    );
    const session = await kernelSession(model);
    const { error } = relativeError(firstOutput(await session.run(unseen[0])), output);
    const quality = task.compare(await observeAll(task, session, unseen), expected, 'development');
    const runs = output.length > 1e8 ? 3 : 9;
    const [, { ratio }] = await timeInterleaved(
      [exact, session].map((one) => () => one.run(unseen[0])),
      { runs, warmUps: 0 },
    );
    await session.release();
    console.log(
      `| \`${titleOf([op, set])}\` | ${alone.error.toFixed(3)} | ${alone.speed.toFixed(1)}× | ${error.toFixed(3)} | ${ratio.toFixed(2)}× | ${quality.text} |`,
    );
  }
  await exact.release();
}

for (const task of chosenFrom([ocr(1024, 2), minilm, whisper, smollm2(4096, 1)] as Task[])) {
  console.log(`\n## ${task.title}\n`);
  if (task.missing) console.log(`Skipped; ${task.missing}.`);
  else await measure(task);
}
