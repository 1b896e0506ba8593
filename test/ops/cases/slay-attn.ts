import { tensor } from '../../support/random.js';
import { bothWays, drawPlain, featureEdges, qkv } from './shared.js';

export const typical = { nodes: 2, features: 3, anchors: 4, causal: 1 };

export const draw = drawPlain((random, { inputs, attributes }, sizes) => {
  const { batch, heads, keyHeads, keys, channels, valueChannels } = sizes;
  const [nodes, features, anchors] = [random.pick([1, 2, 3]), random.pick([1, 3]), random.pick([3, 4])];
  const [causal, epsilon, delta] = [random.pick([0, 1, 1]), random.pick([1e-3, 0.5]), random.pick([1e-6, 0.1])];
  Object.assign(attributes, { nodes, features, anchors, causal, epsilon, delta, seed: random.integer(0, 9) });
  inputs.Q = random.floats([batch, heads, random.pick([keys, keys, 2]), channels]);
  if (random.uniform() < 0.5) inputs.anchor_vectors = random.floats([anchors, channels]);
  if (random.uniform() < 0.5) {
    inputs.frequencies = random.floats([random.pick([keyHeads, 1]), nodes * features, channels]);
  }
  if (causal && random.uniform() < 0.5) {
    const dims = [batch, heads, anchors * nodes * features, valueChannels + 1];
    inputs.past_state = tensor('float32', dims, () => Math.fround(random.uniform()));
  }
});

export const named = {
  ...bothWays(featureEdges, typical),
  'exact polynomial features': (random) => ({
    inputs: qkv(random, { queries: 30, channels: 4 }),
    attributes: { anchors: 0, features: 2 },
  }),
  'the defaults': (random) => ({ inputs: qkv(random, { heads: 1, queries: 20 }), attributes: { causal: 1 } }),
};
