import { drawPlain, padding, qkv } from './shared.js';

export const typical = { window: 20, second_window: 3 };

export const withSecond = (random, inputs) => ({
  ...inputs,
  K2: random.floats(inputs.K.dims),
  V2: random.floats(inputs.V.dims),
});

export const draw = drawPlain((random, call) => {
  call.inputs = random.pick([withSecond(random, call.inputs), withSecond(random, call.inputs), call.inputs]);
  Object.assign(call.attributes, {
    window: random.pick([1, 5, 20]),
    second_window: random.pick([1, 2, 4, 7]),
    mode: random.pick(['trilinear', 'determinant']),
    scale: random.pick([0, 0.1]),
  });
});

const sized = (sizes, more) => (random) => ({
  inputs: { ...withSecond(random, qkv(random, sizes)), ...more },
  attributes: { window: 9, second_window: 5 },
});

export const named = {
  'a decoding step on a padded cache': sized({ batch: 2, queries: 1, keys: 30 }, { mask: padding([-3, 30], 30) }),
  'no tokens': sized({ queries: 0 }),
  'no queries': sized({ queries: 0, keys: 4 }),
  'an empty batch': sized({ batch: 0, queries: 4 }),
};
