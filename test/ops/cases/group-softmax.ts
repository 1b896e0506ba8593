import { tensor } from '../../support/random.js';
import { shifted } from '../../support/tensors.js';
import { groupCases, nearFieldCases } from './near-field.js';
import { padding, qkv } from './shared.js';

export const typical = {};

export const settings = [{ groups: 8 }, { groups: 5, metric: 'euclidean' }, { groups: 8, epsilon: 2 }];

export function vary(random, { attributes }) {
  attributes.groups = random.pick([1, 2, 7, 16, 33]);
  attributes.iterations = random.pick([1, 3]);
  attributes.metric = random.pick(['queries', 'euclidean']);
  attributes.epsilon = random.pick([0, 0, 3, 1e6]);
  attributes.min_tokens = random.pick([0, 0, 0, 64]);
  attributes.self_attention = random.pick([0, 1]);
}

/** Keys scattered by `noise` around a few points. Far tighter clumps would leave k-means ties to float32 rounding. */
export function clumped(random, dims, clumps, noise) {
  const centres = random.floats([clumps, dims[3]], 5 * noise).data;
  return tensor('float32', dims, (_b, _h, j, c) =>
    Math.fround(centres[((j * 7) % clumps) * dims[3] + c] + noise * random.normal()),
  );
}

export const named = {
  'more queries than the metric samples': (random) => ({
    inputs: { ...qkv(random, { heads: 2, keyHeads: 1, queries: 1100, channels: 4 }), mask: padding([1050], 1100) },
    attributes: { groups: 6 },
  }),
  'more groups than a tile': (random) => ({ inputs: qkv(random, { queries: 200 }), attributes: { groups: 70 } }),
  'too many groups to average as they are assigned': (random) => ({
    inputs: qkv(random, { heads: 1, queries: 300, channels: 4 }),
    attributes: { groups: 130, iterations: 2 },
  }),
  'groups that each lie in one stretch of a long input': (random) => {
    const inputs = qkv(random, { batch: 2, heads: 1, queries: 5, keys: 2200, channels: 4 });
    const K = tensor('float32', inputs.K.dims, (_b, _h, j) => Math.fround(Math.floor(j / 550) + 0.1 * random.normal()));
    return { inputs: { ...inputs, K, mask: padding([2200, 900], 2200) }, attributes: { groups: 4 } };
  },
  'keys with a large common offset': (random) => {
    const inputs = qkv(random, { queries: 150 });
    const K = shifted(inputs.K, 100);
    return { inputs: { ...inputs, K }, attributes: { groups: 8 }, tolerance: 1e-4 };
  },
  'groups that epsilon merges, and keys that stray': (random) => ({
    inputs: { ...qkv(random, { queries: 150 }), K: clumped(random, [1, 2, 150, 8], 5, 0.03) },
    attributes: { groups: 24, epsilon: 2 },
  }),
  ...groupCases,
  ...nearFieldCases({ groups: 7, window: 5, sink: 2, threshold: 1.05 }, { groups: 4, sink: 40 }),
};
