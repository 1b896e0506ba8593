// The models that every runtime is given. A job is:
//
//   name, tolerance
//   cases      Each has `inputs` and the right `outputs`.
//   original   For an export, its file. A runtime that cannot run that is excused.
//   portable   The file for stock ORT
//   kernels    The same without the bodies that kernels hide, so that only the kernels can run it
//   format1    For a model of format 1, the file as it was stored. The two others are then its upgrade.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { mapValues } from '../../common/records.js';
import { rewrite } from '../../index.js';
import { defaultTolerance } from '../../measure/model-traits.js';
import { hasFormat1, upgradeFormat } from '../../ops/core/upgrade-format.js';
import { loadModel, saveModel } from '../../runtime/node/index.js';
import { pathOf, readStored } from '../compatibility/stored.js';
import { withoutBodies } from '../support/backends.js';
import { runEach } from '../support/run.js';
import { modelsIn } from '../support/stored-models.js';

const withPlainData = (tensor) => ({ ...tensor, data: Array.from(tensor.data) });

async function filesOf(model, name, folder) {
  const stem = join(folder, name.replace('/', '-'));
  const files = { portable: `${stem}.onnx`, kernels: `${stem}.kernels.onnx` };
  await saveModel(model, files.portable);
  await saveModel(withoutBodies(model), files.kernels);
  return files;
}

async function exportJob(original, name, folder) {
  const { cases } = JSON.parse(readFileSync(original.replace(/onnx$/, 'json'), 'utf8'));
  // Not from the runtime under test: the Attention operator of ORT 1.24 gets one of the originals wrong.
  const results = await runEach(
    original,
    cases.map(({ inputs }) => inputs),
  );
  const solved = cases.map(({ inputs }, at) => ({ inputs, outputs: mapValues(results[at], withPlainData) }));
  const source = await loadModel(original);
  const files = await filesOf(rewrite(source).model, name, folder);
  return { name, tolerance: defaultTolerance(source).maxError, cases: solved, original, ...files };
}

async function storedJob(name, folder) {
  const { model, inputs, outputs } = readStored(name);
  const format1 = hasFormat1(model) ? pathOf(`${name}.onnx`) : undefined;
  upgradeFormat(model);
  return { name, tolerance: 1e-5, cases: [{ inputs, outputs }], format1, ...(await filesOf(model, name, folder)) };
}

/** Gives the path of the list. */
export async function writeJobs(folder) {
  const jobs = [];
  const { ATTNPACK_ZOO: zoo } = process.env;
  if (!zoo) console.log('Further exports were SKIPPED: ATTNPACK_ZOO names no folder.');
  for (const [group, source] of Object.entries({ exports: 'test/fixtures/exports', ...(zoo && { zoo }) })) {
    for (const file of readdirSync(source).filter((name) => name.endsWith('.onnx'))) {
      jobs.push(await exportJob(resolve(source, file), `${group}/${basename(file, '.onnx')}`, folder));
    }
  }
  for (const name of ['models', 'format-2'].flatMap(modelsIn)) jobs.push(await storedJob(name, folder));
  writeFileSync(join(folder, 'jobs.json'), JSON.stringify(jobs));
  return join(folder, 'jobs.json');
}
