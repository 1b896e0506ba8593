// Images, speech and time series.
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type InferenceSession, Tensor } from 'onnxruntime-node';
import { demoModel, demoWindows, imputationError } from '../../models/demo/index.js';
import { loadModel, saveModel } from '../../runtime/node/index.js';
import { readNpz } from '../../formats/npz.js';
import { missingOf, modelFolder, modelPath, MODELS_FOLDER } from '../models/catalog.js';
import { decodeLine, ocrModelPath, renderLine } from '../models/ocr.js';
import { argMax, int64, loadTokenizer, prose } from '../models/text.js';
import { stockSession } from '../sessions.js';
import { firstOutput, mean, riseWithin, sameText, type Task } from './task.js';

export function ocr(tokens: number, count = 8): Task<string> {
  return {
    name: 'ppocr',
    title: `PP-OCRv4, ${tokens.toLocaleString('en')} tokens`,
    missing: missingOf('prose'),
    path: () => ocrModelPath,
    samples: (part) =>
      Array.from({ length: count }, (_, index) => {
        const start = (part === 'tuning' ? 0 : 600_000) + index * 5000;
        return {
          x: renderLine(
            prose()
              .slice(start, start + tokens)
              .replace(/\s+/g, ' '),
            tokens,
          ),
        };
      }),
    observe: (outputs) => decodeLine(Object.values(outputs)[0]),
    compare: sameText,
    budget: { metric: 'top1', maxError: 0 },
    atLeast: 0.99, // Not slower, to within what a timing can tell.
    family: 'bert',
  };
}

const whisperTokens = { start: [50257, 50362], end: 50256 };
let decoder: Promise<InferenceSession> | undefined;

async function transcribe(states: Tensor): Promise<string> {
  decoder ??= loadModel(modelPath('whisper', 'decoder.onnx')).then(stockSession);
  const ids = [...whisperTokens.start];
  while (ids.at(-1) !== whisperTokens.end && ids.length < 64) {
    const { logits } = await (await decoder).run({ input_ids: int64([ids]), encoder_hidden_states: states });
    ids.push(argMax((logits.data as Float32Array).subarray(-logits.dims[2])));
  }
  return loadTokenizer('whisper').decode(ids);
}

export const whisper: Task<string> = {
  name: 'whisper',
  title: 'Whisper tiny.en encoder, 1,500 tokens',
  missing: missingOf('whisper', 'whisper-samples'),
  path: () => modelPath('whisper', 'encoder.onnx'),
  samples(part) {
    const folder = modelFolder('whisper-samples');
    const clips = readdirSync(folder).filter((name) => name.endsWith('.npz'));
    return clips
      .filter((_, at) => at % 2 === Number(part === 'unseen'))
      .map((name) => {
        const { dims, data } = readNpz(readFileSync(join(folder, name))).get('input_features')!();
        return { input_features: new Tensor('float32', data as Float32Array, dims) };
      });
  },
  observe: (outputs) => transcribe(Object.values(outputs)[0]),
  compare: sameText,
  budget: { metric: 'relative', maxError: 0.1 },
  atLeast: 1.25,
  family: 'bart',
};

export const rita: Task<number> = {
  name: 'rita',
  title: 'RITA demo, 10,000 steps',
  async path() {
    const path = join(MODELS_FOLDER, '..', 'demo', 'model.onnx');
    mkdirSync(join(path, '..'), { recursive: true });
    await saveModel(await demoModel(), path);
    return path;
  },
  samples: (part) =>
    demoWindows(part).map(({ series }) => ({ series: new Tensor('float32', series.data, series.dims) })),
  observe: (outputs, sample) => imputationError(firstOutput(outputs), demoWindows('unseen')[sample]),
  compare: (actual, original) => riseWithin(0.03, 'imputation error', mean(actual), mean(original)),
  budget: { metric: 'relative', maxError: 0.003 },
  atLeast: 8,
  family: 'bert',
};
