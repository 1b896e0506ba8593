import { tensor } from '../../support/random.js';
import { lowest } from '../../support/tensors.js';
import { asBias, drawCase, padding, qkv } from './shared.js';

export const causal = { causal: 1, block: 4, samples: 5, leaf: 8 };

export const typical = { causal: 1, block: 16, samples: 16, leaf: 32 };

export const settings = [{ block: 8, samples: 8, bits: 3 }, causal];

export const draw = (seed) =>
  drawCase(seed, (random, { attributes }) => {
    Object.assign(attributes, {
      block: random.pick([1, 3, 8]),
      samples: random.pick([1, 6]),
      leaf: random.pick([1, 8, 20]),
      mode: random.pick(['steady', 'paper']),
      bits: random.pick([-1, -1, 0, 12]),
      causal: seed % 2,
      seed,
      min_tokens: random.pick([0, 0, 0, 64]),
      self_attention: random.pick([0, 1]),
    });
  });

const grouped = (random, sizes) =>
  qkv(random, { batch: 3, heads: 4, keyHeads: 2, queries: 90, valueChannels: 5, ...sizes });

const forms = ['steady', 'paper'].flatMap((mode) => [
  { block: 7, samples: 9, mode },
  { ...causal, mode },
]);

export const named = {
  ...Object.fromEntries(
    forms.map((attributes) => [
      `holes, and an entry too short ${JSON.stringify(attributes)}`,
      (random) => ({
        inputs: {
          ...grouped(random),
          mask: tensor('bool', [3, 1, 1, 90], (b, _h, _i, j) => (b ? random.uniform() < 0.8 : j < 6)),
        },
        attributes: { ...attributes, mask_value: lowest, mask_mode: 'override' },
      }),
    ]),
  ),
  'more queries than keys': (random) => ({
    inputs: { ...grouped(random, { keys: 40 }), bias: asBias(padding([40, -25, 3], 40)) },
    attributes: { block: 8, samples: 4, self_attention: 0 },
  }),
  'fewer queries than a block': (random) => ({
    inputs: grouped(random, { queries: 3, keys: 50 }),
    attributes: { block: 8, samples: 4, mode: 'paper' },
  }),
  'a decoding step': (random) => ({
    inputs: { ...grouped(random, { queries: 1, keys: 50 }), mask: padding([50, -25, -3], 50) },
    attributes: causal,
  }),
  'a whole prompt in only some entries': (random) => ({
    inputs: { ...grouped(random), offset: { type: 'int64', dims: [3], data: [0, 5, 0] } },
    attributes: causal,
  }),
  'one token more than two leaves': (random) => ({ inputs: grouped(random, { queries: 17 }), attributes: causal }),
};
