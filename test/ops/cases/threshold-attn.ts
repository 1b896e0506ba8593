import { tensor } from '../../support/random.js';
import { drawPlain, plainEdges, qkv, varyQueries } from './shared.js';

/** Whole numbers, so that no product is a near-tie. The lower `shift`, the fewer pairs pass. */
function tags(random, { Q, K }, shift) {
  const of = ({ dims }, first, bias) =>
    tensor('float32', [...dims.slice(0, 3), 4], (_b, _h, t, c) => [first + t, bias][c] ?? random.integer(-3, 3));
  return { query_tags: of(Q, K.dims[2] - Q.dims[2], shift), key_tags: of(K, 0, 1) };
}

export const draw = drawPlain((random, call, sizes) => {
  varyQueries(random, call, sizes);
  Object.assign(call.attributes, {
    weights: random.pick(['entmax', 'entmax', 'relu']),
    alpha: random.pick([1.5, 1.5, 2, 1.25, 1.8]),
    scale: random.pick([0, 0, 0.02, -0.3]),
    causal: random.pick([0, 1]),
    window: random.pick([0, 3, 8]),
    globals: random.pick([0, 0, 2]),
  });
  if (random.uniform() < 0.6) Object.assign(call.inputs, tags(random, call.inputs, random.pick([0, -9, -99])));
});

const long = (attributes, keyScale) => (random) => {
  const inputs = qkv(random, { heads: 1, queries: 20, keys: 3000, channels: 1, valueChannels: 70 });
  const K = tensor('float32', inputs.K.dims, (_b, _h, j) => Math.fround(keyScale(j, random)));
  return { inputs: { ...inputs, K }, attributes };
};

export const named = {
  ...plainEdges({}),
  ...plainEdges({ weights: 'relu', causal: 1 }),
  'scores that rise or fall all along a row': long({}, (j) => j / 300),
  'sparsemax with thousands of keys near the top': long({ alpha: 2 }, (_, random) => random.normal() / 1000),
  'the least alpha, which keeps every key': (random) => ({
    ...long({ alpha: 1.01 }, () => random.normal())(random),
    // The exponent is 100, and so is the factor on every rounding error.
    tolerance: 1e-4,
  }),
  'equal scores so large that 1 is lost in them': long({}, () => 2 ** 40),
  'value heads that are not the key heads': (random) => ({
    inputs: qkv(random, { heads: 4, keyHeads: 2, valueHeads: 1, queries: 70 }),
  }),
};
