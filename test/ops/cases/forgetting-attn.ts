import { tensor } from '../../support/random.js';
import { lowest } from '../../support/tensors.js';
import { asBias, asHalf, padding, qkv } from './shared.js';

export const typical = {};

export const settings = [{}];

export const gates = (dims, logGate) => tensor('float32', dims, (...index) => Math.fround(logGate(...index)));

/** As Bloom has it, rising with the key; or from `origin` as MPT has it. */
export const alibi = (slopes, keys, origin = 0) =>
  tensor('float32', [1, slopes.length, 1, keys], (_b, h, _i, j) => slopes[h] * (j - origin));

export function vary(random, { inputs, attributes }, { batch, heads, keys }) {
  const offsets = (dims) => tensor('int64', dims, () => random.integer(-3, keys));
  inputs.offset = random.pick([undefined, undefined, offsets([]), offsets([batch])]);
  attributes.epsilon = random.pick([undefined, undefined, 0]);
  if (random.uniform() < 0.25) return;
  const rate = random.pick([0.1, 2, 5]);
  inputs.log_gates = gates([random.pick([batch, 1]), random.pick([heads, 1]), keys], () => -rate * random.uniform());
  attributes.mask_value = -Infinity;
}

const gated = (random, sizes, logGate, more = {}) => {
  const inputs = qkv(random, sizes);
  return { ...inputs, log_gates: gates([...inputs.Q.dims.slice(0, 2), inputs.K.dims[2]], logGate), ...more };
};

export const named = {
  'heads that forget fast, slowly and never': (random) => ({
    inputs: gated(random, { heads: 3, keyHeads: 1, queries: 260 }, (_b, h) => -[2, 0.4, 0][h] * random.uniform()),
  }),
  'gates of 0, and logarithms above 0': (random) => ({
    inputs: gated(random, { queries: 200 }, () => random.pick([...Array(30).fill(-0.01), -Infinity, -1e30, 3])),
  }),
  'slow gates after sums of 10⁵': (random) => ({
    inputs: gated(random, { queries: 40, keys: 300 }, (_b, _h, t) => (t < 200 ? -500.3 : -0.013)),
  }),
  'a step on a long cache, with grouped heads and padding': (random) => ({
    inputs: gated(random, { batch: 2, heads: 4, keyHeads: 2, queries: 1, keys: 1300 }, (_b, h) => -0.3 / 4 ** h, {
      mask: padding([-700, 1100], 1300),
    }),
  }),
  'a promised bound, in float16': (random) => ({
    inputs: asHalf(gated(random, { queries: 200 }, () => -random.uniform())),
    attributes: { score_bound: 12 },
  }),
  'no keys, with gates': (random) => ({ inputs: gated(random, { queries: 3, keys: 0 }, () => 0) }),
  ...Object.fromEntries(
    ['add', 'override'].map((mask_mode) => [
      `ALiBi with padding on either side, masked by "${mask_mode}"`,
      (random) => ({
        inputs: {
          ...qkv(random, { batch: 2, queries: 230 }),
          bias: alibi([0.5, 0.25], 230, mask_mode === 'add' ? 0 : 229),
          mask: padding([-150, 60], 230),
        },
        attributes: { mask_value: lowest, mask_mode },
      }),
    ]),
  ),
  'a bias that keeps the first key in mind': (random) => ({
    inputs: gated(random, { queries: 200 }, () => -0.5, {
      bias: tensor('float32', [200], (j) => (j ? 0 : 95)),
    }),
    // A float32 near 95 resolves 8e-6.
    tolerance: 2e-5,
  }),
  'recent keys that a dense mask hides': (random) => ({
    inputs: gated(random, { queries: 200 }, () => -0.5, {
      bias: asBias(tensor('bool', [200, 200], (i, j) => j < 4 || i < 100)),
    }),
  }),
};
