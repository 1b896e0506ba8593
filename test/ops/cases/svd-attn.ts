import { tensor } from '../../support/random.js';
import { shifted } from '../../support/tensors.js';
import { asHalf, padding, qkv } from './shared.js';

export const typical = {};

export const settings = [{ rank: 3 }, { rank: 3, mode: 'tokens' }];

/**
 * Gives the channels falling variances, as real keys have. The singular values of plain noise nearly tie, and
 * rounding then turns the singular vectors by its own size over their gap.
 */
export function decaying(x, ratio = 0.8) {
  return { ...x, data: x.data.map((value, index) => Math.fround(value * ratio ** (index % x.dims[3]))) };
}

export function vary(random, { inputs, attributes }) {
  attributes.rank = random.pick([1, 2, 4, 8]);
  attributes.mode = random.pick(['channels', 'tokens']);
  attributes.min_tokens = random.pick([0, 0, 0, 64]);
  attributes.self_attention = random.pick([0, 1]);
  inputs.K = decaying(inputs.K);
}

const withHistory = (random, dims) => ({
  ...qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: 9, keys: 80, valueChannels: 5 }),
  mask: padding([-50, 3], 80),
  H: decaying(random.floats(dims)),
});
const tokens = { rank: 4, mode: 'tokens' };

export const named = {
  'a history for each key head': (random) => ({ inputs: withHistory(random, [2, 2, 80, 19]), attributes: tokens }),
  'one history for all heads and entries, in float16, beside packed tensors': (random) => ({
    inputs: asHalf(withHistory(random, [1, 1, 80, 16])),
    attributes: { ...tokens, packed: 'qkvo' },
  }),
  'a history shorter than the rank': (random) => ({ inputs: qkv(random, { queries: 5, keys: 2 }), attributes: tokens }),
  'a history narrower than the rank': (random) => ({ inputs: withHistory(random, [2, 1, 80, 2]), attributes: tokens }),
  'more rows than a task': (random) => {
    const inputs = qkv(random, { heads: 2, keyHeads: 1, queries: 600, channels: 4 });
    return { inputs: { ...inputs, K: decaying(inputs.K), mask: padding([-550], 600) }, attributes: { rank: 2 } };
  },
  'keys with a large common offset': (random) => {
    const inputs = qkv(random, { queries: 150 });
    const K = shifted(decaying(inputs.K), 100);
    return { inputs: { ...inputs, K }, attributes: { rank: 4 } };
  },
  'identical queries': (random) => ({
    inputs: { ...qkv(random, { queries: 70 }), Q: tensor('float32', [1, 2, 70, 8], (_b, h, _i, c) => h - c / 4) },
    attributes: { rank: 3 },
  }),
};
