import { tensor } from '../../support/random.js';
import { drawPlain, edgeCases, padding, qkv } from './shared.js';

export const typical = { kind: 'positive', features: 16, causal: 1 };

/** Cosine features are well conditioned only for short vectors: their denominators pass through zero. */
const shortened = (x) => ({ ...x, data: x.data.map((element) => element / 4) });

export const emptyState = ({ Q, V }, features) => ({
  past_state: tensor('float32', [Q.dims[0], Q.dims[1], features, V.dims[3] + 1], () => 0),
  past_shift: tensor('float32', [Q.dims[0], Q.dims[1], 1, 1], () => 0),
});

export const draw = drawPlain((random, { inputs, attributes }, { batch, heads, keys, channels, valueChannels }) => {
  const kind = random.pick(['relu', 'cosine', 'positive']);
  const features = random.pick({ relu: [0, 5, 17], cosine: [48], positive: [1, 17] }[kind]);
  const [causal, scale] = [random.pick([0, 1, 1]), random.pick([0, 0, 0.2, -0.1])];
  Object.assign(attributes, { kind, features, causal, scale, seed: random.integer(0, 9) });
  inputs.Q = random.floats([batch, heads, random.pick([keys, keys, 2]), channels]);
  if (kind === 'cosine') Object.assign(inputs, { Q: shortened(inputs.Q), K: shortened(inputs.K) });
  if (features && random.uniform() < 0.5) {
    inputs.projection = random.floats([features, channels]);
    if (kind === 'cosine') inputs.phases = random.floats([features], 2);
  }
  if (causal && kind !== 'cosine' && random.uniform() < 0.5) {
    const dims = [batch, heads, features || channels, valueChannels + 1];
    inputs.past_state = tensor('float32', dims, () => Math.fround(random.uniform()));
    inputs.past_shift = random.floats([batch, heads, 1, 1]);
  }
});

/** Each of these calls, bidirectional and causal. */
export const bothWays = (cases, attributes) =>
  Object.fromEntries(
    Object.entries(cases).flatMap(([title, make]) =>
      [0, 1].map((causal) => [
        `${title}, causal=${causal}`,
        (random) => ({ ...make(random), attributes: { ...attributes, causal } }),
      ]),
    ),
  );

export const degenerate = {
  ...Object.fromEntries(
    ['no keys', 'no queries', 'an empty batch', 'all zeros', 'one set of queries for a batch of keys'].map((title) => [
      title,
      edgeCases[title],
    ]),
  ),
  'an entry of nothing but padding': (random) => ({
    inputs: { ...qkv(random, { batch: 3, queries: 40 }), mask: padding([0, -1, 9], 40) },
  }),
};

export const named = {
  ...bothWays(
    {
      ...degenerate,
      // The keys' features rise from e⁻²⁰⁰ to 1, so no one shift serves all rows. Rounding such exponents costs 1e-5.
      'keys that shrink from huge': (random) => {
        const inputs = qkv(random, { queries: 70 });
        const K = tensor('float32', inputs.K.dims, (_b, _h, j) => Math.fround((12 - j / 6) * random.normal()));
        return { inputs: { ...inputs, K }, tolerance: 1e-4 };
      },
    },
    { kind: 'positive', features: 16 },
  ),
  'cosine features from an empty state': (random) => {
    const inputs = qkv(random, { heads: 4, keyHeads: 2, queries: 20, spread: 0.3 });
    return {
      inputs: { ...inputs, ...emptyState(inputs, 64) },
      attributes: { kind: 'cosine', features: 64, causal: 1 },
    };
  },
  'the defaults': (random) => ({ inputs: qkv(random, { heads: 1, queries: 20, channels: 128 }) }),
};
