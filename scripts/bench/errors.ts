// npm run bench:errors: each drop-in's error with its default attributes, for `attnpack ops` and the docs' table.
import { writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import { operators, rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { fit } from '../../tune/fit.js';
import { smollm2 } from '../tasks/prompts.js';
import { ocr } from '../tasks/signals.js';
import { whisper } from '../tasks/speech.js';
import { asSamples, type Task } from '../tasks/task.js';
import { minilm } from '../tasks/text.js';
import { atSites } from './sites.js';

const tasks = { 'PP-OCRv4': ocr(1024, 2), MiniLM: minilm, Whisper: whisper, SmolLM2: smollm2(4096, 1) };
const dropIns = operators.filter(({ exact, needsTraining, suits }) => !exact && !needsTraining && !suits);
const errors: Record<string, Record<string, number>> = Object.fromEntries(dropIns.map(({ name }) => [name, {}]));

for (const [title, task] of Object.entries(tasks) as [string, Task][]) {
  if (task.missing) throw new Error(`${title}: ${task.missing}`);
  const path = await task.path();
  const original = await loadModel(path);
  for (const { name: op } of dropIns) {
    const fitted = await fit(path, original, {
      op,
      data: asSamples(await task.samples('tuning')),
      notify: console.log,
    });
    const choices = rewrite(original, { op, fitted }).sites.map(
      ({ index }) => [index, { op, fitted: fitted[index] }] as const,
    );
    if (!choices.length) continue;
    const { error } = await atSites(
      path,
      original,
      new Map(choices),
      asSamples(await task.samples('development')).slice(0, 1),
      false,
    );
    console.log(`${title}, ${op}: ${error.toFixed(3)}`);
    // No error means that the input is too short for these attributes, so that attention stayed exact.
    if (error > 1e-5) errors[op][title] = Number(error.toFixed(3));
  }
}

const file = new URL('../../cli/measured-errors.ts', import.meta.url);
const source = `// Written by \`npm run bench:errors\`. docs/operators.md has the method.
export const measuredErrors: Record<string, Record<string, number>> = ${JSON.stringify(errors)};`;
writeFileSync(file, await format(source, { ...(await resolveConfig(file)), parser: 'typescript' }));
