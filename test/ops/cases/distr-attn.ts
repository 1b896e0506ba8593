import { tensor } from '../../support/random.js';
import { lowest } from '../../support/tensors.js';
import { asBias, padding, qkv } from './shared.js';

export const typical = {};

export const settings = [{ block: 16 }, { block: 32, causal: 1, order: 'hash', merge: 'first' }];

export function vary(random, { inputs, attributes }, { batch }) {
  Object.assign(attributes, {
    group_size: random.pick([1, 2, 2, 3, 4, 64]),
    block: random.pick([4, 16, 33, 64]),
    order: random.pick(['mean', 'hash']),
    merge: random.pick(['mean', 'first']),
    seed: random.pick([0, 2 ** 31 - 1]),
    causal: random.pick([0, 1]),
    self_attention: random.pick([1, 1, 0]),
  });
  inputs.offset = random.pick([undefined, undefined, tensor('int64', [batch], () => random.pick([0, 0, 2]))]);
}

export const named = {
  ...Object.fromEntries(
    [0, 1].map((causal) => [
      `padding on either side, with holes, and an entry that is too short, causal = ${causal}`,
      (random) => ({
        inputs: {
          ...qkv(random, { batch: 4, heads: 4, keyHeads: 2, queries: 150, channels: 9 }),
          mask: tensor('bool', [4, 1, 1, 150], (b, _h, _i, j) => [j < 101, j >= 30, j % 3, j >= 140][b] && 1),
        },
        attributes: { causal, block: 70, mask_value: lowest, empty_rows: 'nan' },
      }),
    ]),
  ),
  'cross-attention to padded keys': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 65, keys: 100 }), bias: asBias(padding([-80, 50], 100)) },
    attributes: { block: 32 },
  }),
  'blocks of one query': (random) => ({ inputs: qkv(random, { queries: 9 }), attributes: { block: 1, causal: 1 } }),
};
