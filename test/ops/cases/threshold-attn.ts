import { count } from '../../../ops/reference/attention.js';
import { tensor } from '../../support/random.js';
import { drawPlain, edgeCases, padding, qkv } from './shared.js';

/** Values that make the output the matrix of weights. */
export const identityValues = (keys) => tensor('float32', [1, 1, keys, keys], (_b, _h, j, c) => j === c);

/** Those of the first head. */
export const rowsOf = ({ dims: [, , rows, width], data }) =>
  count(rows).map((row) => Array.from(data.slice(row * width, (row + 1) * width)));

/** The shared degenerate cases that have no bias, with these attributes. */
export function plainEdges(attributes, extend = (_random, call) => call) {
  const plain = Object.entries(edgeCases).filter(([title]) => !title.startsWith('heavy padding'));
  const heavy = (random) => ({
    inputs: { ...qkv(random, { batch: 4, queries: 70 }), mask: padding([2, -40, 0, 70], 70) },
  });
  return Object.fromEntries(
    [...plain, ['heavy padding, and an entry of nothing else', heavy]].map(([title, make]) => [
      `${title} ${JSON.stringify(attributes)}`,
      (random) => extend(random, { ...make(random), attributes }),
    ]),
  );
}

/** Sometimes gives the call another number of queries. */
export function varyQueries(random, { inputs }, { batch, heads, keys, channels }) {
  const queries = random.pick([keys, keys, keys, 1, random.integer(1, keys), keys + 3]);
  inputs.Q = random.floats([batch, heads, queries, channels]);
}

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
