// `npm run models [name...]`: fills .cache/models with the pretrained models that are not there yet.
import { copyFileSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Argument, program } from 'commander';
import { runPython } from '../python.js';
import { CATALOG, hasModel, modelFolder, MODELS_FOLDER, type ModelName } from './catalog.js';
import { ocrCharactersPath, ocrModelPath } from './ocr.js';

/** PP-OCRv4 is a development dependency and already in ONNX, so it needs no Python. */
function copyPpocr(folder: string): boolean {
  copyFileSync(ocrModelPath, join(folder, 'model.onnx'));
  copyFileSync(ocrCharactersPath, join(folder, 'characters.txt'));
  return true;
}

/** Builds in a staging folder, so that a model is either whole and checked, or absent. */
function build(name: ModelName): boolean {
  const staging = join(MODELS_FOLDER, `${name}.partial`);
  rmSync(staging, { recursive: true, force: true });
  mkdirSync(staging, { recursive: true });
  const built = name === 'ppocr' ? copyPpocr(staging) : runPython('current', 'scripts.models.build', [name, staging]);
  if (built) {
    const folder = modelFolder(name);
    rmSync(folder, { recursive: true, force: true });
    renameSync(staging, folder);
  }
  rmSync(staging, { recursive: true, force: true });
  return built;
}

const all = Object.keys(CATALOG) as ModelName[];
program.name('npm run models').addArgument(new Argument('[name...]', 'all by default').choices(all)).parse();

const failed: ModelName[] = [];
for (const name of all.filter((name) => program.args.length === 0 || program.args.includes(name))) {
  const present = hasModel(name);
  console.log(`${name}: ${present ? 'already there' : 'fetching'}`);
  if (!present && !build(name)) failed.push(name);
}
if (failed.length > 0) {
  console.error(`Did not work out: ${failed.join(', ')}. The reasons are above; run again to retry only these.`);
  process.exitCode = 1;
}
