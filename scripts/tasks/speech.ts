// Speech recognition on full windows of speech.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type InferenceSession, Tensor } from 'onnxruntime-node';
import { readNpz } from '../../formats/npz.js';
import { loadModel } from '../../runtime/node/index.js';
import { missingOf, modelPath, type Part } from '../models/catalog.js';
import { argMax, type Feeds, int64, loadTokenizer } from '../models/text.js';
import { stockSession } from '../sessions.js';
import { allOf, type Quality, type States, statesOf, type Task, tokenCosine } from './task.js';
import { wordErrorRate } from './word-errors.js';

function readInputs(part: Part, model: 'whisper' | 'wav2vec2', input: string): Feeds[] {
  const folder = join(modelPath('speech', part), model);
  return readdirSync(folder).map((_, at) => {
    const { dims, data } = readNpz(readFileSync(join(folder, `${at}.npz`))).get(input)!();
    return { [input]: new Tensor('float32', data as Float32Array, dims) };
  });
}

/** Against the true transcripts. Each input holds so many windows of 30 s. */
function wordErrors(actual: string[], original: string[], part: Part, windows: number): Quality {
  const spoken: string[] = JSON.parse(readFileSync(join(modelPath('speech', part), 'transcripts.json'), 'utf8'));
  const truth = actual.map((_, at) => spoken.slice(at * windows, (at + 1) * windows).join(' '));
  const now = 100 * wordErrorRate(actual, truth);
  const before = 100 * wordErrorRate(original, truth);
  return { text: `word error rate ${now.toFixed(1)}% against ${before.toFixed(1)}%`, holds: now - before <= 1 };
}

/** The start asks for an English transcript without timestamps. */
const WHISPER = { start: [50258, 50259, 50359, 50363], end: 50257, mostTokens: 224 };

let decoders: Promise<InferenceSession[]> | undefined;

/** Greedy decoding. The decoders are the originals, on stock ORT. */
async function transcribe(states: Tensor): Promise<string> {
  const files = ['decoder.onnx', 'decoder-cache.onnx'] as const;
  decoders ??= Promise.all(files.map((file) => loadModel(modelPath('whisper', file)).then(stockSession)));
  const [first, next] = await decoders;

  const ids: number[] = [];
  const cache: Feeds = {};
  let outputs = await first.run({ input_ids: int64([WHISPER.start]), encoder_hidden_states: states });
  while (ids.length < WHISPER.mostTokens) {
    const { logits, ...present } = outputs;
    // Text tokens and the end come first in the vocabulary, and no other is wanted.
    const id = argMax((logits.data as Float32Array).subarray(-logits.dims[2]).subarray(0, WHISPER.end + 1));
    if (id === WHISPER.end) break;
    ids.push(id);
    for (const [name, tensor] of Object.entries(present)) cache[name.replace('present', 'past_key_values')] = tensor;
    outputs = await next.run({ input_ids: int64([[id]]), ...cache });
  }
  return loadTokenizer('whisper').decode(ids);
}

export const whisper: Task<{ states: States; text: string }> = {
  name: 'whisper',
  title: 'Whisper base encoder, 1,500 tokens',
  missing: missingOf('whisper', 'speech'),
  path: () => modelPath('whisper', 'encoder.onnx'),
  samples: (part) => readInputs(part, 'whisper', 'input_features'),
  observe: async ({ last_hidden_state: states }) => ({ states: statesOf(states), text: await transcribe(states) }),
  compare(actual, original, part) {
    const states = (seen: typeof actual): States[] => seen.map((each) => each.states);
    const texts = (seen: typeof actual): string[] => seen.map((each) => each.text);
    return allOf(tokenCosine(states(actual), states(original)), wordErrors(texts(actual), texts(original), part, 1));
  },
  budget: { metric: 'cosine', maxError: 0.0045 },
  atLeast: 1.25,
  family: 'bart',
};

/** The likeliest letter of each frame, without repeats and blanks. */
function spell({ dims: [, frames, width], data }: Tensor): string {
  const vocabulary: Record<string, number> = JSON.parse(readFileSync(modelPath('wav2vec2', 'vocab.json'), 'utf8'));
  const letters = new Map(Object.entries(vocabulary).map(([letter, id]) => [id, letter]));
  const ids = Array.from({ length: frames }, (_, at) =>
    argMax((data as Float32Array).subarray(at * width, (at + 1) * width)),
  );
  const spelt = ids.filter((id, at) => id !== ids[at - 1]).map((id) => letters.get(id)!);
  return spelt.join('').replace(/<.*?>/g, '').replaceAll('|', ' ');
}

export const wav2vec2: Task<string> = {
  name: 'wav2vec2',
  title: 'wav2vec2 base, 60 s',
  missing: missingOf('wav2vec2', 'speech'),
  path: () => modelPath('wav2vec2', 'model.onnx'),
  samples: (part) => readInputs(part, 'wav2vec2', 'input_values'),
  observe: ({ logits }) => spell(logits),
  compare: (actual, original, part) => wordErrors(actual, original, part, 2),
  budget: { metric: 'kl', maxError: 0.003 },
  atLeast: 1,
  family: 'bert',
};
