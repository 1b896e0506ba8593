import { tensor } from '../../support/random.js';
import { drawPlain, plainEdges, qkv, varyQueries } from './shared.js';

function withCodes(random, call, code = () => random.integer(0, 2 ** call.attributes.bits - 1)) {
  const [Q, K] = [call.inputs.Q, call.inputs.K].map(({ dims }) => tensor('float32', dims, code));
  return { ...call, inputs: { ...call.inputs, Q, K } };
}

/** Adds tables that earlier tokens have filled. */
export function withTables(random, call, hashes = call.inputs.K.dims[3]) {
  const [batch, heads, , channels] = call.inputs.V.dims;
  const past_tables = random.floats([batch, heads, hashes * 2 ** call.attributes.bits, channels]);
  return { ...call, inputs: { ...call.inputs, past_tables } };
}

export const draw = drawPlain((random, call, sizes) => {
  varyQueries(random, call, sizes);
  Object.assign(call.attributes, { bits: random.pick([0, 1, 3, 6]), causal: random.pick([0, 1, 1]) });
  Object.assign(call, withCodes(random, call));
  if (call.attributes.causal && call.attributes.bits < 6 && random.uniform() < 0.6) {
    Object.assign(call, withTables(random, call));
  }
});

const coded = (sizes, attributes, code) => (random) =>
  withCodes(random, { inputs: qkv(random, sizes), attributes }, code && (() => code(random)));

export const named = {
  ...plainEdges({ bits: 2 }, withCodes),
  ...plainEdges({ bits: 2, causal: 1 }, (random, call) => withTables(random, withCodes(random, call))),
  'codes that name no bucket': (random) => {
    const codes = [0, -0, 1, 3, 4, 5, -1, -2, 0.5, 2 ** 31, 2 ** 32, -(2 ** 31), 1e30, Infinity, -Infinity, NaN];
    return withTables(random, coded({ queries: 40 }, { bits: 2, causal: 1 }, () => random.pick(codes))(random));
  },
  'the most bits': coded({ heads: 1, queries: 9, channels: 1 }, { bits: 16 }, (random) => random.pick([0, 300, 65535])),
  'thousands of keys, and wide values': coded(
    { keyHeads: 1, queries: 30, keys: 2100, channels: 2, valueChannels: 70 },
    { bits: 7, causal: 1 },
  ),
  'value heads that are not the key heads': coded({ heads: 4, keyHeads: 2, valueHeads: 1, queries: 30 }, { bits: 2 }),
};
