import { tensor } from '../../support/random.js';
import { drawPlain, padding, qkv } from './shared.js';

/** Tokens of 12 features, and factors for three heads. */
export function bilinear(random, mode, { batch = 1, queries = 9, keys = queries } = {}) {
  const shapes =
    mode === 'mlr'
      ? [
          [3, 12, 6],
          [3, 12, 6],
        ]
      : [
          [3, 4, 3, 2, 2],
          [3, 2, 6, 4, 2],
        ];
  const [left_factor, right_factor] = shapes.map((dims) => random.floats(dims, 0.5));
  const [Q, K] = [queries, keys].map((tokens) => random.floats([batch, 1, tokens, 12]));
  return { Q, K, V: random.floats([batch, 3, keys, 5]), left_factor, right_factor };
}

export const draw = drawPlain((random, call, sizes) => {
  const mode = random.pick(['levels', 'levels', 'levels', 'mlr', 'btt']);
  Object.assign(call.attributes, { mode, causal: random.pick([0, 1]) });
  if (mode === 'levels') {
    const [ranks, length] = random.pick([
      ['8', 3],
      ['5,3', 10],
      ['4,2,2', 12],
      ['3,2,2,1', 64],
    ]);
    Object.assign(call.inputs, qkv(random, { ...sizes, channels: 8, queries: random.pick([sizes.keys, 1, 3]) }));
    Object.assign(call.attributes, { ranks, length, averaged: random.pick([0, 1]) });
  } else {
    Object.assign(call.inputs, bilinear(random, mode, sizes));
    Object.assign(call.attributes, { ranks: '3,2,1', gain: random.pick([1, 3]), normalize: random.pick([0, 1]) });
  }
});

const levels = (sizes, more) => (random) => ({
  inputs: { ...qkv(random, sizes), ...more },
  attributes: { ranks: '4,2,2', length: 8 },
});

export const named = {
  'holes in the padding': levels({ queries: 30 }, { mask: tensor('bool', [1, 1, 1, 30], (_b, _h, _i, j) => j % 3) }),
  'an entry of nothing but padding': levels({ batch: 2, queries: 11 }, { mask: padding([0, 5], 11) }),
  'no tokens': levels({ queries: 0 }),
  'an empty batch': levels({ batch: 0, queries: 5 }),
  ...Object.fromEntries(
    ['mlr', 'btt'].map((mode) => [
      `${mode} with fewer queries than keys`,
      (random) => ({
        inputs: bilinear(random, mode, { queries: 2, keys: 20 }),
        attributes: { mode, ranks: '3,2,1', causal: 1 },
      }),
    ]),
  ),
};
