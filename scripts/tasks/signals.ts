// Images and time series.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { Tensor } from 'onnxruntime-node';
import { demoModel, demoWindows, imputationError } from '../../models/demo/index.js';
import { saveModel } from '../../runtime/node/index.js';
import { missingOf, modelPath, MODELS_FOLDER } from '../models/catalog.js';
import { decodeLine, ocrModelPath, renderLine } from '../models/ocr.js';
import { photographs } from '../models/photographs.js';
import { passage } from '../models/text.js';
import { firstOutput, mean, riseWithin, sameText, type States, statesOf, type Task, tokenCosine } from './task.js';

export function ocr(tokens: number, count = 8): Task<string> {
  return {
    name: 'ppocr',
    title: `PP-OCRv4, ${tokens.toLocaleString('en')} tokens`,
    missing: missingOf('prose'),
    path: () => ocrModelPath,
    samples: (part) =>
      Array.from({ length: count }, (_, index) => {
        const text = passage(part, index, 5000).slice(0, tokens);
        return { x: renderLine(text.replace(/\s+/g, ' '), tokens) };
      }),
    observe: (outputs) => decodeLine(Object.values(outputs)[0]),
    compare: sameText,
    budget: { metric: 'top1', maxError: 0 },
    atLeast: 0.99, // Not slower, to within what a timing can tell.
    family: 'bert',
  };
}

export function dinov2(pixels: number): Task<States> {
  return {
    name: 'dinov2',
    title: `DINOv2 small, ${pixels.toLocaleString('en')} pixels`,
    missing: missingOf('dinov2', 'photographs'),
    path: () => modelPath('dinov2', 'model.onnx'),
    samples: async (part) => (await photographs(part, pixels)).map((pixel_values) => ({ pixel_values })),
    observe: (outputs) => statesOf(outputs.last_hidden_state),
    compare: tokenCosine,
    budget: { metric: 'cosine', maxError: 0.0045 },
    atLeast: 1,
    family: 'vit',
  };
}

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
    demoWindows(part === 'tuning' ? 'tuning' : 'unseen').map(({ series }) => ({
      series: new Tensor('float32', series.data, series.dims),
    })),
  observe: (outputs, _feeds, index) => imputationError(firstOutput(outputs), demoWindows('unseen')[index]),
  compare: (actual, original) => riseWithin(0.03, 'imputation error', mean(actual), mean(original)),
  budget: { metric: 'relative', maxError: 0.003 },
  atLeast: 8,
  family: 'bert',
};
