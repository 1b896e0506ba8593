import { tensor } from '../../support/random.js';
import { bothWays, drawPlain, featureEdges, qkv } from './shared.js';

export const typical = { mode: 'positive', features: 16, causal: 1 };

/** Cosine features are well conditioned only for short vectors: their denominators pass through zero. */
const shortened = (x) => ({ ...x, data: x.data.map((element) => element / 4) });

export const emptyState = ({ Q, V }, features) => ({
  past_state: tensor('float32', [Q.dims[0], Q.dims[1], features, V.dims[3] + 1], () => 0),
  past_shift: tensor('float32', [Q.dims[0], Q.dims[1], 1, 1], () => 0),
});

export const draw = drawPlain((random, { inputs, attributes }, { batch, heads, keys, channels, valueChannels }) => {
  const mode = random.pick(['relu', 'cosine', 'positive']);
  const features = random.pick({ relu: [0, 5, 17], cosine: [48], positive: [1, 17] }[mode]);
  const [causal, scale] = [random.pick([0, 1, 1]), random.pick([0, 0, 0.2, -0.1])];
  Object.assign(attributes, { mode, features, causal, scale, seed: random.integer(0, 9) });
  inputs.Q = random.floats([batch, heads, random.pick([keys, keys, 2]), channels]);
  if (mode === 'cosine') Object.assign(inputs, { Q: shortened(inputs.Q), K: shortened(inputs.K) });
  if (features && random.uniform() < 0.5) {
    inputs.projection = random.floats([features, channels]);
    if (mode === 'cosine') inputs.phases = random.floats([features], 2);
  }
  if (causal && mode !== 'cosine' && random.uniform() < 0.5) {
    const dims = [batch, heads, features || channels, valueChannels + 1];
    inputs.past_state = tensor('float32', dims, () => Math.fround(random.uniform()));
    inputs.past_shift = random.floats([batch, heads, 1, 1]);
  }
});

export const named = {
  ...bothWays(
    {
      ...featureEdges,
      // The keys' features rise from e⁻²⁰⁰ to 1, so no one shift serves all rows. Rounding such exponents costs 1e-5.
      'keys that shrink from huge': (random) => {
        const inputs = qkv(random, { queries: 70 });
        const K = tensor('float32', inputs.K.dims, (_b, _h, j) => Math.fround((12 - j / 6) * random.normal()));
        return { inputs: { ...inputs, K }, tolerance: 1e-4 };
      },
    },
    { mode: 'positive', features: 16 },
  ),
  'cosine features from an empty state': (random) => {
    const inputs = qkv(random, { heads: 4, keyHeads: 2, queries: 20, spread: 0.3 });
    return {
      inputs: { ...inputs, ...emptyState(inputs, 64) },
      attributes: { mode: 'cosine', features: 64, causal: 1 },
    };
  },
  'the defaults': (random) => ({ inputs: qkv(random, { heads: 1, queries: 20, channels: 128 }) }),
};
