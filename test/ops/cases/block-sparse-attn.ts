import { tensor } from '../../support/random.js';
import { shifted } from '../../support/tensors.js';
import { probeCases } from './near-field.js';
import { asBias, asHalf, padding, qkv, withHoles } from './shared.js';

/** Causal, and small enough for test inputs to have blocks to skip. */
export const causal = { causal: 1, block: 8, window: 8, dense: 4 };

export const typical = {};

export const settings = [{ block: 8 }, causal, { block: 8, sort: 0, tail: 'rectified' }];

export function blockMask(random, dims, density = 0.3) {
  return tensor('bool', dims, () => random.uniform() < density);
}

export function vary(random, { attributes, inputs }, { batch, heads, queries, keys }) {
  const block = random.pick([1, 3, 4, 8, 16, 32]);
  attributes.causal = random.pick([0, 0, 1]);
  Object.assign(attributes, {
    block,
    keep: random.pick([0, 0.1, 0.125, 0.5]),
    mass: random.pick([0, 0, 0.37]),
    select: random.pick(['auto', 'pooled', 'keys']),
    tail: random.pick(['corrected', 'landmarks', 'drop', attributes.causal ? 'corrected' : 'rectified']),
    gate: random.pick([0, 1]),
    sort: random.pick([0, 1, 1]),
    sink: random.pick([-1, 0, 5]),
    window: random.pick([0, 0, 0, 9]),
    dense: random.pick([0, 0, 7]),
    min_tokens: random.pick([0, 0, 0, 64]),
    self_attention: random.pick([0, 1]),
  });
  if (random.uniform() < 0.25) {
    const dims = [batch, heads, Math.ceil(queries / block), Math.ceil(keys / block)];
    inputs.block_mask = blockMask(
      random,
      dims.map((size) => random.pick([size, size, 1])),
    );
  }
}

/** Every tail, on a grouped and padded batch. */
const tails = ['corrected', 'landmarks', 'rectified', 'drop'].flatMap((tail) =>
  [{ sort: 1, sink: 3, dense: 20 }, { sort: 0, window: 5, mass: 0.4 }, ...(tail === 'rectified' ? [] : [causal])].map(
    (own) => [
      `tail ${tail}, with holes ${JSON.stringify(own)}`,
      (random) => ({
        inputs: {
          ...qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: 150, valueChannels: 5 }),
          mask: withHoles(random, 2, 150, 0.8),
        },
        attributes: { block: 6, tail, softcap: 3, ...own },
      }),
    ],
  ),
);

export const named = {
  ...Object.fromEntries(tails),
  'more blocks than a tile, or than the sort can halve': (random) => ({
    inputs: qkv(random, { heads: 1, queries: 600, channels: 4 }),
    attributes: { block: 4 },
  }),
  'more causal blocks than a tile': (random) => ({
    inputs: { ...qkv(random, { batch: 2, heads: 1, queries: 300 }), bias: asBias(padding([-291, 280], 300)) },
    attributes: { ...causal, block: 2 },
  }),
  'blocks larger than a tile': (random) => ({
    inputs: { ...qkv(random, { batch: 2, heads: 1, queries: 450 }), mask: padding([450, 310], 450) },
    attributes: { block: 100, keep: 0.3 },
  }),
  'causal blocks larger than a tile': (random) => ({
    inputs: qkv(random, { heads: 1, queries: 450 }),
    attributes: { causal: 1, block: 80, window: 0, dense: 0 },
  }),
  'the causal defaults, packed and in float16': (random) => ({
    inputs: asHalf(qkv(random, { heads: 2, keyHeads: 1, queries: 640 })),
    attributes: { causal: 1, packed: 'qkvo' },
  }),
  'an offset that leaves one entry exact': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 90 }), offset: tensor('int64', [2], (b) => -3 * b) },
    attributes: causal,
  }),
  'an offset without causality': (random) => ({
    inputs: { ...qkv(random, { queries: 90 }), offset: tensor('int64', [1], () => 3) },
    attributes: { block: 8 },
  }),
  'keys with a large common offset': (random) => {
    const inputs = qkv(random, { queries: 150 });
    const K = shifted(inputs.K, 100);
    // Logits in the hundreds have only four exact decimals in float32.
    return { inputs: { ...inputs, K }, attributes: { block: 8 }, tolerance: 1e-4 };
  },
  ...probeCases,
};
