import { tensor } from '../../support/random.js';
import { nearFieldCases } from './near-field.js';
import { asHalf, padding, qkv, withHoles } from './shared.js';

export const typical = {};

export const settings = [
  { codes: 8 },
  { codes: 5, quantize: 1 },
  { codes: 8, causal: 1, block: 16 },
  { codes: 5, causal: 1, block: 16, quantize: 1 },
];

export function vary(random, { attributes, inputs }, { batch, keys, queries }) {
  attributes.codes = random.pick([1, 2, 7, 16, 33]);
  attributes.block = random.pick([1, 3, 16, 20]);
  attributes.quantize = random.pick([0, 0, 1]);
  attributes.min_tokens = random.pick([0, 0, 0, 64]);
  attributes.causal = random.pick([0, 1]);
  if (attributes.causal && inputs.Q.dims[0] === batch && random.uniform() < 0.3) {
    inputs.offset = tensor('int64', [batch], () => random.pick([0, 0, keys - queries, 1]));
  }
}

/** A state after these numbers of tokens. Without `random` it is all zeros, as at the start. */
export function stateFor({ K, V }, { codes, block }, lengths, random) {
  const [batch, heads] = [lengths.length, K.dims[1]];
  const rows = ({ dims }) =>
    tensor('float32', [batch, heads, codes + 2 * block, dims[3]], () => Math.fround(random?.normal() ?? 0));
  return {
    past_keys: rows(K),
    past_values: rows(V),
    past_counts: tensor('float32', [batch, heads, codes], () => random?.pick([0, 1, 5, 300]) ?? 0),
    past_length: { type: 'int64', dims: [batch], data: lengths },
  };
}

const withState =
  (queries, own, more = () => ({}), convert = (inputs) => inputs) =>
  (random) => {
    const attributes = { codes: 6, block: 8, causal: 1, ...own };
    const lengths = [0, 3, 8, 15, 16, 2 ** 33 + 5, -4];
    const sizes = { batch: lengths.length, heads: 4, keyHeads: 2, queries, channels: 5, valueChannels: 17 };
    const inputs = convert({ ...qkv(random, sizes), ...more(random, lengths.length) });
    return { attributes, inputs: { ...inputs, ...stateFor(inputs, attributes, lengths, random) } };
  };

const withLocalBias = (dims, block) => (random) => ({
  inputs: {
    ...qkv(random, { batch: 3, heads: 4, keyHeads: 2, queries: 90 }),
    mask: padding([50, -70, 0], 90),
    local_bias: random.floats(dims),
  },
  attributes: { codes: 6, block, causal: 1, softcap: 3, empty_rows: 'nan' },
});

export const named = {
  'more codes than a tile, and no metric': (random) => ({
    inputs: { ...qkv(random, { queries: 200 }), codebook: random.floats([2, 70, 8]) },
    attributes: { codes: 70 },
  }),
  'blocks of more than a tile': (random) => ({
    inputs: qkv(random, { queries: 300 }),
    attributes: { codes: 70, block: 70, causal: 1 },
  }),
  'holes, and an exact entry beside an approximate one': (random) => ({
    inputs: {
      ...qkv(random, { batch: 2, queries: 100 }),
      mask: tensor('bool', [2, 1, 1, 100], (b) => random.uniform() < [0.7, 0.1][b]),
    },
    attributes: { codes: 6, block: 12, causal: 1, empty_rows: 'nan' },
  }),
  'a local bias for all queries': withLocalBias([1, 1, 1, 9], 8),
  'a local bias for each head, longer than two blocks': withLocalBias([1, 4, 1, 40], 8),
  'a local bias for each query': withLocalBias([3, 4, 90, 20], 70),
  'a local bias, and fewer tokens than a block': withLocalBias([3, 1, 90, 5], 128),
  'state, and no tokens': withState(0),
  'state, and one token': withState(1),
  'state, and blocks of one': withState(5, { block: 1 }),
  'state, and a few quantised tokens': withState(5, { quantize: 1 }),
  'state, holes and a local bias': withState(41, {}, (random, batch) => ({
    mask: withHoles(random, batch, 41),
    local_bias: random.floats([batch, 4, 41, 9]),
  })),
  'state, in packed float16': withState(
    24,
    { packed: 'qkvo' },
    (random) => ({ local_bias: random.floats([1, 4, 1, 9]) }),
    asHalf,
  ),
  ...nearFieldCases({ codes: 7, window: 5, sink: 2, threshold: 1.05 }),
};
