import { DilatedAttn } from '../../../index.js';
import { tensor } from '../../support/random.js';
import { asHalf, drawPlain, padding, qkv, withHoles } from './shared.js';
import { randomState, rotation } from './timeline.js';

export const typical = { dilation: 8, window: 20 };

export const logGates = (random, dims) => tensor('float32', dims, () => Math.fround(Math.log(random.uniform())));

export const draw = drawPlain((random, { inputs, attributes }, sizes) => {
  const { batch, heads, keyHeads, keys, channels, valueChannels } = sizes;
  Object.assign(attributes, {
    dilation: random.pick([1, 2, 5, 16, 200]),
    window: random.pick([0, 0, 3, 40]),
    sink: random.pick([0, 4, 11]),
    scale: random.pick([0, 0.2]),
  });
  if (random.uniform() < 0.7) {
    inputs.log_gates = logGates(random, [batch, keyHeads, keys, channels === valueChannels ? channels : 1]);
  }
  if (channels % 2 === 0) Object.assign(inputs, rotation(keys, channels));
  if (random.uniform() < 0.4) inputs.Q = random.floats([batch, heads, random.integer(1, keys), channels]);
});

const attributes = { dilation: 4, window: 6, sink: 5 };

/** After 0, 3, 7, 8 and 30 tokens. Some are in both the window and the far list, so the state cannot be random. */
function someState(random, sizes) {
  const prefix = qkv(random, { ...sizes, queries: 30 });
  const empty = randomState(random, prefix, [0, 0, 0, 0, 0], { past: [2, 0], past_far: [2, 0] });
  const inputs = { ...prefix, ...empty, mask: padding([0, 3, 7, 8, 30], 30), past_scan: random.floats([5, 2, 1, 16]) };
  const outputs = DilatedAttn.reference(inputs, attributes);
  return Object.fromEntries(
    DilatedAttn.state.tensors.map(({ input, output, type }) => [input, { ...outputs[output], type }]),
  );
}

const withState =
  (queries, convert = (inputs) => inputs) =>
  (random) => {
    const sizes = { batch: 5, heads: 4, keyHeads: 2 };
    const inputs = qkv(random, { ...sizes, queries });
    const more = { mask: withHoles(random, 5, queries), log_gates: logGates(random, inputs.K.dims) };
    return {
      attributes,
      inputs: { ...convert(inputs), ...more, ...rotation(30 + queries, 8), ...someState(random, sizes) },
    };
  };

const gated = (sizes, mask) => (random) => {
  const inputs = qkv(random, sizes);
  return { attributes, inputs: { ...inputs, mask, log_gates: logGates(random, inputs.K.dims) } };
};

export const named = {
  'state, holes and several tokens': withState(13),
  'state, and one token in float16': withState(1, asHalf),
  'state, and no tokens': withState(0),
  'no tokens': gated({ queries: 0 }),
  'no queries': gated({ queries: 0, keys: 9 }),
  'one token': gated({ queries: 1 }),
  'an empty batch': gated({ batch: 0, queries: 9 }),
  'an entry of nothing but padding': gated({ batch: 2, queries: 20 }, padding([0, -15], 20)),
  'one mask and one set of queries for a batch of keys': gated({ keyBatch: 3, queries: 20 }, padding([-15], 20)),
};
