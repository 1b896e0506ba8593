import type { Tensor } from 'onnxruntime-node';
import { missingOf, modelPath } from '../models/catalog.js';
import { int64, loadTokenizer, passage } from '../models/text.js';
import { cosine, firstOutput, type Task } from './task.js';

const ones = (ids: number[]): Tensor => int64([ids.map(() => 1)]);

function embeddingCosine(a: Float32Array, b: Float32Array): number {
  const pooled = (states: Float32Array): number[] => {
    const sums = new Array<number>(384).fill(0);
    states.forEach((value, at) => (sums[at % sums.length] += value));
    return sums;
  };
  return cosine(pooled(a), pooled(b));
}

export const minilm: Task<Float32Array> = {
  name: 'minilm',
  title: 'MiniLM, 512 tokens',
  missing: missingOf('minilm', 'prose'),
  path: () => modelPath('minilm', 'model.onnx'),
  samples(part) {
    const tokenizer = loadTokenizer('minilm');
    return Array.from({ length: 32 }, (_, index) => {
      const all = tokenizer.encode(passage(part, index, 4000));
      const ids = [...all.slice(0, 511), all.at(-1)!];
      return { input_ids: int64([ids]), attention_mask: ones(ids), token_type_ids: int64([ids.map(() => 0)]) };
    });
  },
  observe: (outputs) => firstOutput(outputs).slice(),
  compare(actual, original) {
    const worst = Math.min(...actual.map((states, at) => embeddingCosine(states, original[at])));
    return { text: `worst embedding cosine ${worst.toFixed(4)}`, holds: worst >= 0.995 };
  },
  budget: {
    metric: (actual, original) => 1 - embeddingCosine(firstOutput(actual), firstOutput(original)),
    maxError: 0.003,
  },
  atLeast: 1.15,
  family: 'bert',
};
