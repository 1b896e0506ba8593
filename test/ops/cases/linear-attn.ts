import { tensor } from '../../support/random.js';
import { asHalf, drawCase, edgeCases, padding, qkv, withHoles } from './shared.js';

export const typical = {};

/** Log decays between 0 and `-strength`. */
export const logDecays = (random, dims, strength = 0.3) =>
  tensor('float32', dims, () => Math.fround(-strength * random.uniform()));

export function draw(seed) {
  let past_state;
  const drawn = drawCase(seed, (random, call, { batch, heads, keyHeads, keys, channels, valueChannels }) => {
    const { Q, K, V } = call.inputs;
    const decay = (width) => {
      const dims = [batch, random.pick([heads, keyHeads]), keys, width].map((size) => random.pick([size, size, 1]));
      return random.pick([undefined, logDecays(random, dims, random.pick([0.01, 0.3, 5]))]);
    };
    const holes = withHoles(random, random.pick([batch, 1]), keys);
    call.attributes = { packed: call.attributes.packed, reverse: random.pick([0, 0, 1]) };
    call.inputs = {
      ...{ Q, K, V, mask: random.pick([undefined, holes]) },
      key_log_decay: decay(channels),
      value_log_decay: decay(valueChannels),
    };
    past_state = random.pick([undefined, random.floats([batch, heads, channels, valueChannels])]);
  });
  // The state stays float32 when the other inputs become float16.
  return { ...drawn, inputs: { ...drawn.inputs, past_state } };
}

/** A call with both decays for each token and channel, and a state. */
export function everything(random, sizes, strength?) {
  const inputs = qkv(random, sizes);
  const [batch, heads, , channels] = inputs.Q.dims;
  return {
    ...inputs,
    key_log_decay: logDecays(random, inputs.K.dims, strength),
    value_log_decay: logDecays(random, inputs.V.dims, strength),
    past_state: random.floats([batch, heads, channels, inputs.V.dims[3]]),
  };
}

const withInputs = (sizes, more) => (random) => ({ inputs: { ...qkv(random, sizes), ...more(random) } });

export const named = {
  'no keys': (random) => ({ inputs: everything(random, { queries: 3, keys: 0 }) }),
  'no queries': (random) => ({ inputs: everything(random, { queries: 0, keys: 70 }) }),
  'no tokens': (random) => ({ inputs: { ...everything(random, { queries: 0 }), mask: padding([0], 0) } }),
  'an empty batch': edgeCases['an empty batch'],
  'one set of queries for a batch of keys': edgeCases['one set of queries for a batch of keys'],
  'an entry of nothing but padding': (random) => ({
    inputs: { ...everything(random, { batch: 3, queries: 150 }), mask: padding([0, -40, 2], 150) },
  }),
  'decays near 0': (random) => ({ inputs: everything(random, { queries: 150 }, 60) }),
  'resets among weak decays': withInputs({ queries: 150 }, (random) => ({
    key_log_decay: tensor('float32', [1, 2, 150, 8], () => (random.uniform() < 0.05 ? -Infinity : -(2 ** -7))),
  })),
  'a constant decay near 1, over many tokens': withInputs({ heads: 1, queries: 3000, channels: 2 }, () => ({
    key_log_decay: tensor('float32', [1, 1, 1, 1], () => -3e-5),
  })),
  'decays above 1': (random) => ({ inputs: everything(random, { queries: 70 }, -0.05) }),
  'a huge state after a strong decay': withInputs({ heads: 1, queries: 1 }, (random) => ({
    key_log_decay: tensor('float32', [1, 1, 1, 1], () => -20),
    past_state: random.floats([1, 1, 8, 8], 1e9),
  })),
  'wide keys, and values of 65 channels': (random) => ({
    inputs: everything(random, { heads: 1, queries: 140, channels: 150, valueChannels: 65 }),
  }),
  'wide keys in float16, backwards': (random) => ({
    inputs: asHalf(everything(random, { heads: 1, queries: 9, keys: 70, channels: 70 }), ['Q', 'K', 'V']),
    attributes: { reverse: 1 },
  }),
  'a key of one channel': (random) => ({
    inputs: everything(random, { queries: 200, channels: 1, valueChannels: 140 }),
  }),
};
