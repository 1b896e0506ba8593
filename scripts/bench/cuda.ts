// FlashAttn against ORT's MultiHeadAttention, both on the CUDA provider.
//
// Node's tensors live on the host, and copying them would take longer than attention. So each model takes a few tokens,
// repeats them on the device, chains its layers and returns one token. A layer's time is the difference between a long
// chain and a chain of one, in which all else cancels.
import { program } from 'commander';
import { InferenceSession } from 'onnxruntime-node';
import { callOperator, FlashAttn, type Value } from '../../index.js';
import { timeInterleaved } from '../../measure/timing.js';
import { milliseconds } from './console.js';
import { heads, type Layer, layer, noise } from './stock.js';

export interface Scenario {
  type: 'float16' | 'float32';
  batch: number;
  queries: number;
  keys: number;
  channels: number;
  causal: boolean;
}

type Attend = (Q: Value, K: Value, V: Value, scenario: Scenario) => Value;

const [fedTokens, longChain, runs] = [64, 21, 15];

/** A cache is `[batch, heads, keys, channels]`. A prompt's keys, like all queries, are `[batch, tokens, hidden]`. */
const isDecoding = ({ queries, keys }: Scenario): boolean => queries < keys;

export const contenders: Record<string, Attend> = {
  MultiHeadAttention: (Q, K, V, { type, causal }) =>
    Q.builder.node({
      domain: 'com.microsoft',
      opType: 'MultiHeadAttention',
      inputs: [Q, K, V],
      attributes: { num_heads: heads, unidirectional: Number(causal) },
      outputs: [type],
    })[0],
  FlashAttn(Q, K, V, scenario) {
    const split = (x: Value): Value => x.reshape([0, 0, heads, scenario.channels]);
    const [inputs, packed] = isDecoding(scenario) ? [{ K, V }, 'qo'] : [{ K: split(K), V: split(V) }, 'qkvo'];
    const settings = { packed, causal: Number(scenario.causal) };
    return callOperator(FlashAttn, { Q: split(Q), ...inputs }, settings).reshape([0, 0, -1]);
  },
};

export function chain(attend: Attend, scenario: Scenario, layers: number): Layer {
  const { type, batch, queries, keys, channels } = scenario;
  const hidden = heads * channels;
  const keyDims = isDecoding(scenario) ? [1, heads, fedTokens, channels] : [1, fedTokens, hidden];
  const feeds = { Q: noise([1, Math.min(queries, fedTokens), hidden], 0), K: noise(keyDims, 1), V: noise(keyDims, 2) };
  return layer(feeds, (fed) => {
    const repeated = (name: keyof typeof feeds, tokens: number): Value => {
      const { dims } = feeds[name];
      const times = dims.map((size, axis) => (axis === 0 ? batch : axis === dims.length - 2 ? tokens / size : 1));
      return fed[name].cast(type).apply('Tile', [fed[name].builder.ints(times)]);
    };
    const [K, V] = [repeated('K', keys), repeated('V', keys)];
    let x = repeated('Q', queries);
    for (let i = 0; i < layers; i++) x = attend(x, K, V, scenario);
    return x.slice(1, -1).cast('float32');
  });
}

/** In milliseconds, for each contender. */
export async function layerTimes(scenario: Scenario, device: string): Promise<number[]> {
  const chains = Object.values(contenders).flatMap((attend) => [1, longChain].map((n) => chain(attend, scenario, n)));
  const options = { executionProviders: [{ name: 'attnpack', device }] };
  const sessions: InferenceSession[] = [];
  for (const { model } of chains) sessions.push(await InferenceSession.create(model.encode(), options));
  const tasks = sessions.map((session, at) => () => session.run(chains[at].feeds));
  const medians = (await timeInterleaved(tasks, { runs })).map(({ median }) => median);
  for (const session of sessions) await session.release();
  return Object.keys(contenders).map((_, at) => (medians[2 * at + 1] - medians[2 * at]) / (longChain - 1));
}

async function measure(sizes: Omit<Scenario, 'type' | 'channels'>): Promise<void> {
  const { batch, queries, keys, causal } = sizes;
  for (const type of ['float16', 'float32'] as const) {
    for (const channels of [64, 128]) {
      const [stock, own] = await layerTimes({ ...sizes, type, channels }, 'cuda');
      const title = `${type}, ${batch} × ${heads} heads of ${channels}, ${queries} queries on ${keys} keys`;
      const figures = `${(stock / own).toFixed(2)}× MultiHeadAttention (${milliseconds(own)} against ${milliseconds(stock)})`;
      console.log(`FlashAttn on CUDA, ${title}${causal ? ', causal' : ''}: ${figures}`);
    }
  }
}

export const cudaBenchmarks = Object.entries({
  prefill: { batch: 1, queries: 4096, keys: 4096, causal: false },
  causal: { batch: 1, queries: 4096, keys: 4096, causal: true },
  // At least 128 MB of keys and values, so that they do not stay in the L2 cache from one layer to the next.
  decoding: { batch: 4, queries: 1, keys: 16_384, causal: false },
}).map(([name, sizes]) => ({
  name,
  run: () => measure(sizes).catch((error: Error) => program.error(error.message)),
}));
