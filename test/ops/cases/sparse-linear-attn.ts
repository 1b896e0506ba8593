import { drawPlain, padding, qkv, withHoles } from './shared.js';

export const typical = { block: 32, keep: 0.25 };

const learned = (random, width) => ({
  projection: random.floats([width, width]),
  projection_bias: random.floats([width]),
});

export const draw = drawPlain((random, { inputs, attributes }, { batch, heads, keys, channels, valueChannels }) => {
  Object.assign(attributes, {
    block: random.pick([1, 4, 7, 16]),
    keep: random.pick([0, 0.05, 0.3, 0.8]),
    drop: random.pick([0, 0.1, 0.5]),
    scope: random.pick(['marginal', 'marginal', 'all']),
    self_attention: random.pick([1, 1, 0]),
    scale: random.pick([0, 0.2, -0.1]),
  });
  if (random.uniform() < 0.8) Object.assign(inputs, learned(random, valueChannels));
  if (random.uniform() < 0.3) inputs.Q = random.floats([batch, heads, random.integer(1, 2 * keys), channels]);
});

const call =
  (sizes, mask = () => undefined) =>
  (random) => ({
    inputs: { ...qkv(random, sizes), mask: mask(random), ...learned(random, 8) },
    attributes: { block: 8, keep: 0.3, drop: 0.2 },
  });

export const named = {
  holes: call({ batch: 2, heads: 4, keyHeads: 2, queries: 90 }, (random) => withHoles(random, 2, 90)),
  'entries of no live block, of one and of many': call({ batch: 3, queries: 70 }, () => padding([0, -5, 70], 70)),
  'equal scores': call({ queries: 70, spread: 0 }),
  'one token': call({ queries: 1 }),
  'no keys': call({ queries: 3, keys: 0 }),
  'no queries': call({ queries: 0, keys: 70 }),
  'an empty batch': call({ batch: 0, queries: 70 }),
  'one set of queries for a batch of keys': call({ keyBatch: 3, queries: 20, keys: 70 }),
};
