import { tensor } from '../../support/random.js';
import { drawCase, edgeCases, padding, qkv, withHoles } from './shared.js';

export const typical = { pivots: 4 };

export const settings = [{ bins: 3, pivots: 3 }];

export const draw = (seed) =>
  drawCase(seed, (random, { attributes }) => {
    Object.assign(attributes, {
      bins: random.pick([1, 2, 5]),
      pivots: random.pick([1, 2, 4]),
      ends: random.pick([0, 0, 3]),
      mode: random.pick(['moments', 'paper']),
      seed,
      min_tokens: random.pick([0, 0, 0, 64]),
      self_attention: random.pick([0, 1]),
    });
  });

const grouped = (random, sizes) =>
  qkv(random, { batch: 3, heads: 4, keyHeads: 2, queries: 60, valueChannels: 5, ...sizes });

/** Signed weights, unused rows, and an entry with nothing in its cache. */
const cache = (random) => ({
  past_keys: random.floats([3, 2, 9, 8]),
  past_values: random.floats([3, 2, 9, 5], 3),
  past_weights: tensor('float32', [3, 2, 9, 1], (b, _h, s) => (b && s % 4 ? (s === 1 ? -0.25 : s) : 0)),
  past_range: tensor('float32', [3, 2, 2, 5], (_b, h, side, c) => (side ? 1 + h : -1 - c) / 4),
});

const compress = { compress: 1, causal: 1, bins: 3, pivots: 4, ends: 2 };

export const named = {
  ...Object.fromEntries(
    ['moments', 'paper'].flatMap((mode) => [
      [
        `holes, by ${mode}`,
        (random) => ({
          inputs: { ...grouped(random), mask: withHoles(random, 3, 60, 0.8) },
          attributes: { bins: 2, pivots: 12, mode },
        }),
      ],
      [
        `compressing long, short and empty prompts, by ${mode}`,
        (random) => ({
          inputs: { ...grouped(random, { batch: 4 }), mask: padding([-50, 6, 3, 0], 60) },
          attributes: { ...compress, mode },
        }),
      ],
    ]),
  ),
  ...Object.fromEntries(
    ['all zeros', 'identical keys', 'logits in the hundreds'].map((title) => [
      `${title}, by the paper`,
      (random) => ({ ...edgeCases[title](random), attributes: { bins: 2, pivots: 3, mode: 'paper' } }),
    ]),
  ),
  'compressing without queries': (random) => ({
    inputs: grouped(random, { queries: 0, keys: 30 }),
    attributes: compress,
  }),
  'compressing no tokens': (random) => ({ inputs: grouped(random, { queries: 0 }), attributes: compress }),
  'compressing an empty batch': (random) => ({ inputs: grouped(random, { batch: 0 }), attributes: compress }),
  'a cache and new tokens': (random) => ({
    inputs: { ...grouped(random, { queries: 3, keys: 7 }), mask: padding([7, -5, -1], 7), ...cache(random) },
    attributes: { causal: 1, softcap: 3 },
  }),
  'a cache alone': (random) => ({ inputs: { ...grouped(random, { queries: 3, keys: 0 }), ...cache(random) } }),
};
