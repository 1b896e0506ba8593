import type { Tensor } from 'onnxruntime-node';
import { type Metric, resolveMetric } from '../../measure/metrics.js';
import { missingOf, modelPath } from '../models/catalog.js';
import { argMax, type Feeds, int64, loadTokenizer, prose } from '../models/text.js';
import { firstOutput, mean, type Part, riseWithin, type Task } from './task.js';

/** The tuning samples come from the first half of the book, and the unseen ones from the second. */
function passage(part: Part, index: number, characters: number): string {
  const start = (part === 'tuning' ? 0 : 600_000) + index * characters;
  return prose().slice(start, start + characters);
}

const ones = (ids: number[]): Tensor => int64([ids.map(() => 1)]);

function embeddingCosine(a: Float32Array, b: Float32Array): number {
  const pooled = (states: Float32Array): number[] => {
    const sums = new Array<number>(384).fill(0);
    states.forEach((value, at) => (sums[at % sums.length] += value));
    return sums;
  };
  const [x, y] = [pooled(a), pooled(b)];
  return x.reduce((sum, value, at) => sum + value * y[at], 0) / Math.hypot(...x) / Math.hypot(...y);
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

const facts = {
  tuning: [
    ['lantern', '58213', 0.3],
    ['harbour', '90467', 0.7],
  ],
  unseen: [
    ['cellar', '74902', 0.15],
    ['garden', '36158', 0.5],
    ['tower', '82641', 0.85],
  ],
} as const;

/** Prose with a fact planted at some depth. It ends in the question, and the answer's tokens. */
function prompt(part: Part, index: number, tokens: number): { ids: number[]; answer: number } {
  const { encode } = loadTokenizer('smollm2');
  const [place, code, depth] = facts[part][index];
  const sentence = `\n\nThe secret code of the ${place} is `;
  const [fact, question, answer] = [`${sentence}${code}. Remember it.\n\n`, sentence, code].map(encode);
  const text = encode(passage(part, index, 50_000)).slice(0, tokens - fact.length - question.length - answer.length);
  return {
    ids: [...text.toSpliced(Math.floor(depth * text.length), 0, ...fact), ...question, ...answer],
    answer: answer.length,
  };
}

/** The answer's tokens lie within so many of the prompt's end. */
const answerRoom = 6;

/**
 * The mean KL divergence over the prose or over the answer, whichever is worse: among thousands of positions, a lost
 * fact hardly shows. Every eighth position is enough for the prose, and all would take longer than the model does.
 */
const proseOrAnswerKl: Metric = async (actual, original, sample) => {
  const [, tokens, words] = original.logits.dims;
  const klAt = (rows: number[]): number | Promise<number> => {
    const [a, o] = [actual, original].map(({ logits: { type, data } }) => {
      const kept = new Float32Array(rows.length * words);
      rows.forEach((row, at) => kept.set((data as Float32Array).subarray(row * words, (row + 1) * words), at * words));
      return { logits: { type, dims: [rows.length, words], data: kept } };
    });
    return resolveMetric({ metric: 'kl' })(a, o, sample);
  };
  const all = [...Array(tokens).keys()];
  return Math.max(await klAt(all.filter((at) => at % 8 === 0)), await klAt(all.slice(-answerRoom, -1)));
};

export function smollm2(tokens: number, count = 3): Task<{ loss: number; retrieves: boolean }> {
  return {
    name: 'smollm2',
    title: `SmolLM2-135M, ${tokens.toLocaleString('en')}-token prompt`,
    missing: missingOf('smollm2', 'prose'),
    path: () => modelPath('smollm2', 'model.onnx'),
    samples: (part) =>
      facts[part].slice(0, count).map((_, index): Feeds => {
        const { ids } = prompt(part, index, tokens);
        return { input_ids: int64([ids]), attention_mask: ones(ids) };
      }),
    observe({ logits }, sample) {
      const [{ ids, answer }, words] = [prompt('unseen', sample, tokens), logits.dims[2]];
      const before = (at: number): Float32Array => (logits.data as Float32Array).subarray((at - 1) * words, at * words);
      const losses = ids.slice(1).map((id, at) => {
        const row = before(at + 1);
        let sum = 0;
        for (let word = 0; word < words; word++) sum += Math.exp(row[word] - row[id]);
        return Math.log(sum);
      });
      return {
        loss: mean(losses),
        retrieves: ids.every((id, at) => at < ids.length - answer || argMax(before(at)) === id),
      };
    },
    compare(actual, original) {
      const [now, before] = [actual, original].map((seen) => Math.exp(mean(seen.map(({ loss }) => loss))));
      const { text, holds } = riseWithin(0.02, 'perplexity', now, before);
      const found = actual.filter((_, at) => original[at].retrieves);
      const kept = found.filter(({ retrieves }) => retrieves).length;
      return {
        text: `${text}; ${kept} of the original's ${found.length} facts`,
        holds: holds && kept === found.length,
      };
    },
    budget: { metric: proseOrAnswerKl, maxError: 0.002, timeLimit: 720 },
    atLeast: 2,
    isHeavy: true,
    family: 'gpt2',
  };
}
