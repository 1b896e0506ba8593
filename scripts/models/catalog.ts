// Where `npm run models` puts the pretrained models. docs/models.md describes them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const MODELS_FOLDER = fileURLToPath(new URL('../../.cache/models', import.meta.url));

const TOKENIZER = ['tokenizer.json', 'tokenizer_config.json'] as const;

/** The files of each model's folder. */
export const CATALOG = {
  ppocr: ['model.onnx', 'characters.txt'],
  prose: ['moby-dick.txt'],
  minilm: ['model.onnx', ...TOKENIZER],
  smollm2: ['model.onnx', 'model-cache.onnx', ...TOKENIZER],
  'minilm-paraphrase': ['model.onnx'],
  'minilm-int8': ['model.onnx'],
  whisper: ['encoder.onnx', 'decoder.onnx', ...TOKENIZER],
  'whisper-samples': ['transcripts.json'],
} as const;

export type ModelName = keyof typeof CATALOG;

export function modelFolder(name: ModelName): string {
  return join(MODELS_FOLDER, name === 'whisper-samples' ? 'whisper/samples' : name);
}

export function hasModel(name: ModelName): boolean {
  return CATALOG[name].every((file) => existsSync(join(modelFolder(name), file)));
}

/** What to do first, unless all of these are at hand. */
export const missingOf = (...names: ModelName[]): string | undefined =>
  names.every(hasModel) ? undefined : `run \`npm run models ${names.join(' ')}\` first`;

/** The path of one of a model's files, which must exist. */
export function modelPath<Name extends ModelName>(name: Name, file: (typeof CATALOG)[Name][number]): string {
  const path = join(modelFolder(name), file);
  if (!existsSync(path)) throw new Error(`${path} is missing: run \`npm run models\` (or \`npm run models ${name}\`).`);
  return path;
}
