// Drives MiniLM and SmolLM2 through any InferenceSession, stock or ours.
import { readFileSync } from 'node:fs';
import { Tokenizer } from '@huggingface/tokenizers';
import { type InferenceSession, Tensor } from 'onnxruntime-node';
import { modelPath, type Part } from './catalog.js';

export type Feeds = Record<string, Tensor>;

/** What is used of a tokenizer. The library's own declarations do not resolve under Node's module rules. */
export interface TextCodec {
  encode(text: string): number[];
  decode(ids: number[]): string;
}

export function loadTokenizer(name: 'minilm' | 'smollm2' | 'whisper' | 'distilgpt2' | 'flan-t5'): TextCodec {
  const read = (path: string): object => JSON.parse(readFileSync(path, 'utf8'));
  const tokenizer = new Tokenizer(
    read(modelPath(name, 'tokenizer.json')),
    read(modelPath(name, 'tokenizer_config.json')),
  );
  return {
    encode: (text) => tokenizer.encode(text).ids,
    decode: (ids) => (ids.length > 0 ? tokenizer.decode(ids, { skip_special_tokens: true }) : ''),
  };
}

/** Herman Melville's Moby-Dick (1851, public domain), from its first chapter on. */
export function prose(): string {
  return readFileSync(modelPath('prose', 'moby-dick.txt'), 'utf8');
}

/** Where each part of the prose starts, in characters. */
const PART_STARTS: Record<Part, number> = { tuning: 0, judging: 300_000, development: 600_000, spare: 900_000 };
const PART_LENGTH = 280_000;

/** The `index`th stretch of so many characters in a part of the prose. */
export function passage(part: Part, index: number, characters: number): string {
  if ((index + 1) * characters > PART_LENGTH) throw new Error(`The ${part} part of the prose is too short.`);
  const start = PART_STARTS[part] + index * characters;
  return prose().slice(start, start + characters);
}

/** Exactly `count` tokens of the prose. The last is cut off without a closing special token. */
export function proseTokens(tokenizer: TextCodec, count: number): number[] {
  const generousTokenLength = 8;
  const ids = tokenizer.encode(prose().slice(0, (count + 8) * generousTokenLength));
  if (ids.length < count) throw new Error(`The prose has ${ids.length} tokens, fewer than ${count}.`);
  return ids.slice(0, count);
}

export const argMax = (row: Float32Array): number =>
  row.reduce((best, value, at) => (value > row[best] ? at : best), 0);

export function int64(rows: number[][]): Tensor {
  return new Tensor('int64', BigInt64Array.from(rows.flat(), BigInt), [rows.length, rows[0].length]);
}

/** A batch of token ids, padded on the right, with the inputs that this MiniLM export takes. */
export function minilmFeeds(session: InferenceSession, batch: number[][]): Feeds {
  const length = Math.max(...batch.map((ids) => ids.length));
  const padded = (rows: number[][]): Tensor => int64(rows.map((row) => Array.from({ length }, (_, i) => row[i] ?? 0)));
  const feeds: Feeds = {
    input_ids: padded(batch),
    attention_mask: padded(batch.map((ids) => ids.map(() => 1))),
    token_type_ids: padded(batch.map(() => [])),
  };
  return Object.fromEntries(session.inputNames.map((name) => [name, feeds[name]]));
}

/** One unit vector a text: the mean of its tokens' states, padding left out. */
export async function embed(session: InferenceSession, batch: number[][]): Promise<Float32Array[]> {
  const outputs = await session.run(minilmFeeds(session, batch));
  // The exports name and order their outputs differently.
  const states = Object.values(outputs).find((output) => output.dims.length === 3);
  if (!states) throw new Error('The model has no [batch, tokens, channels] output to pool.');
  const [, length, width] = states.dims;
  const data = states.data as Float32Array;
  return batch.map((ids, row) => {
    const sum = Float32Array.from({ length: width }, (_, channel) =>
      ids.reduce((total, _id, token) => total + data[(row * length + token) * width + channel], 0),
    );
    const norm = Math.hypot(...sum);
    return sum.map((value) => value / norm);
  });
}

const SMOLLM2 = { keyHeads: 3, headSize: 64, endOfTurn: 2 };

/**
 * The feeds that run SmolLM2 on the sequence `ids`. For the export with a cache, `previous` may be the outputs of a run
 * on the start of that sequence; only the remaining tokens are then fed. The export without one ignores it.
 */
export function smollm2Feeds(session: InferenceSession, ids: number[], previous?: Readonly<Feeds>): Feeds {
  const past = previous?.['present.0.key']?.dims[2] ?? 0;
  const feeds: Feeds = { input_ids: int64([ids.slice(past)]), attention_mask: int64([ids.map(() => 1)]) };
  const empty = new Tensor('float32', [], [1, SMOLLM2.keyHeads, 0, SMOLLM2.headSize]);
  for (const name of session.inputNames) {
    if (name === 'position_ids') feeds[name] = int64([[...ids.keys()].slice(past)]);
    else feeds[name] ??= previous?.[name.replace('past_key_values', 'present')] ?? empty;
  }
  return feeds;
}

/** Greedy decoding with either SmolLM2 export. Returns up to `limit` new tokens, fewer if the model ends its turn. */
export async function generate(session: InferenceSession, prompt: number[], limit: number): Promise<number[]> {
  const generated: number[] = [];
  let outputs: Readonly<Feeds> | undefined;
  while (generated.length < limit && generated.at(-1) !== SMOLLM2.endOfTurn) {
    outputs = await session.run(smollm2Feeds(session, [...prompt, ...generated], outputs));
    const last = (outputs.logits.data as Float32Array).subarray(-outputs.logits.dims[2]);
    generated.push(argMax(last));
  }
  return generated;
}
