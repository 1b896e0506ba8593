// Where `npm run models` puts the pretrained models. docs/models.md describes them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const MODELS_FOLDER = fileURLToPath(new URL('../../.cache/models', import.meta.url));

const TOKENIZER = ['tokenizer.json', 'tokenizer_config.json'] as const;

/**
 * Each kind of data is split into parts that share nothing. Settings are searched on `tuning`, and experiments use
 * `development`. Quality is judged once on `judging`; after a change made in the light of that, on `spare`.
 */
export const PARTS = ['tuning', 'development', 'judging', 'spare'] as const;
export type Part = (typeof PARTS)[number];

/** What each model's or data set's folder holds. */
export const CATALOG = {
  ppocr: ['model.onnx', 'characters.txt'],
  prose: ['moby-dick.txt'],
  speech: PARTS,
  photographs: PARTS,
  minilm: ['model.onnx', 'model-quantized.onnx', ...TOKENIZER],
  whisper: ['encoder.onnx', 'decoder.onnx', 'decoder-cache.onnx', ...TOKENIZER],
  dinov2: ['model.onnx'],
  wav2vec2: ['model.onnx', 'vocab.json'],
  smollm2: ['model.onnx', 'model-cache.onnx', 'model-scoring.onnx', ...TOKENIZER],
  'smollm2-fused': ['model.onnx', 'model-q4.onnx'],
  distilgpt2: ['model.onnx', ...TOKENIZER],
  'flan-t5': ['encoder.onnx', 'decoder.onnx', ...TOKENIZER],
  piper: ['model.onnx'],
  kokoro: ['model.onnx', 'model-quantized.onnx'],
} as const;

export type ModelName = keyof typeof CATALOG;

export function modelFolder(name: ModelName): string {
  return join(MODELS_FOLDER, name);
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
