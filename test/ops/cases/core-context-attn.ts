import { asHalf, drawPlain, padding, qkv, withHoles } from './shared.js';
import { randomState, rotation } from './timeline.js';

export const typical = { mode: 'joint', window: 50 };

export const draw = drawPlain((random, { inputs, attributes }, { heads, keys, channels, valueChannels }) => {
  Object.assign(attributes, {
    mode: random.pick(['paper', 'joint']),
    group_size: random.pick([1, 2, 5, 16]),
    window: random.pick([1, 3, 16, 40]),
    scale: random.pick([0, 0.2]),
  });
  if (attributes.mode === 'paper' && random.uniform() < 0.7) inputs.alpha = random.floats([heads, valueChannels]);
  if (channels % 2 === 0) Object.assign(inputs, rotation(keys, channels));
});

const withState =
  (queries, convert = (inputs) => inputs) =>
  (random) => {
    const inputs = qkv(random, { batch: 5, heads: 4, keyHeads: 2, queries, valueChannels: 3 });
    const state = randomState(random, inputs, [0, 3, 7, 8, 30], { past: [2, 9], past_core: [4, 7] });
    return { ...convert(inputs), mask: withHoles(random, 5, queries), ...rotation(30 + queries, 8), ...state };
  };

const inputsByTitle = {
  'state, holes and several tokens': withState(13),
  'state, and one token in float16': withState(1, asHalf),
  'state, and no tokens': withState(0),
  'one token': (random) => qkv(random, { queries: 1 }),
  'no tokens': (random) => qkv(random, { queries: 0 }),
  'an empty batch': (random) => qkv(random, { batch: 0, queries: 9 }),
  'an entry of nothing but padding, and one set of queries for both': (random) => ({
    ...qkv(random, { keyBatch: 2, queries: 20 }),
    mask: padding([0, -15], 20),
  }),
};

export const named = Object.fromEntries(
  Object.entries(inputsByTitle).flatMap(([title, make]) =>
    ['paper', 'joint'].map((mode) => [
      `${title} (${mode})`,
      (random) => ({ inputs: make(random), attributes: { mode, group_size: 4, window: 6 } }),
    ]),
  ),
);
