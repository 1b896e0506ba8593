import { nearFieldCases } from './near-field.js';
import { padding, qkv } from './shared.js';

export const typical = {};

export const settings = [{ landmarks: 8 }, { landmarks: 5, mode: 'segments' }, { landmarks: 6, mode: 'windows' }];

export function vary(random, { attributes }) {
  attributes.landmarks = random.pick([1, 2, 7, 16, 33]);
  attributes.mode = random.pick(['clusters', 'clusters', 'segments', 'windows']);
  attributes.iterations = random.pick([1, 3, 6]);
  attributes.grid_width = random.pick([0, 0, 7, 1000]);
  attributes.min_tokens = random.pick([0, 0, 0, 64]);
  attributes.self_attention = random.pick([0, 1]);
}

export const named = {
  'more rows than a task': (random) => ({
    inputs: { ...qkv(random, { heads: 2, keyHeads: 1, queries: 600, channels: 4 }), mask: padding([-550], 600) },
    attributes: { landmarks: 6 },
  }),
  ...Object.fromEntries(
    ['clusters', 'segments', 'windows'].flatMap((mode) => [
      [
        `more ${mode} than a tile`,
        (random) => ({ inputs: qkv(random, { queries: 200 }), attributes: { landmarks: 70, mode } }),
      ],
      [
        `more ${mode} than queries`,
        (random) => ({ inputs: qkv(random, { queries: 3, keys: 90 }), attributes: { landmarks: 12, mode } }),
      ],
    ]),
  ),
  ...nearFieldCases({ landmarks: 6, window: 5 }),
};
