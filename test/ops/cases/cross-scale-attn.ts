import { scalesOf } from '../../../ops/methods/cross-scale-attn/attributes.js';
import { seeded, tensor } from '../../support/random.js';
import { asBias, asHalf, drawCase, padding, qkv } from './shared.js';

export const typical = {};

/** 1, 4, 12, 20, 42 and 72 tokens. */
export const small = { scales: '1,2,3x4,4x5,6x7,8x9', dense_scales: 4, sink_scales: 2, windows: '1,3', block: 8 };
export const carrying = { ...small, mode: 'cs4a', group_size: 8, keep: 0.25 };

export const settings = [small];

/** Q, K and V of a scale, counted from 1. */
export function tokensAt(random, scale, sizes = {}) {
  const { tokens, end } = scalesOf(small.scales)[scale - 1];
  return qkv(random, { ...sizes, queries: tokens, keys: end });
}

/** Some state of the shape that `carrying` gives: three groups, each with 10 of the 37 keys. */
export const someState = (random, { Q, V }) => ({
  past_lists: tensor('int64', [Q.dims[0], Q.dims[1], 3, 10], (b, h, g, n) => (3 * n + b + 2 * h + 5 * g) % 37),
  past_residual: random.floats([Q.dims[0], Q.dims[1], 20, V.dims[3]]),
});

export function draw(seed) {
  const carries = seed % 2;
  const drawn = drawCase(seed, (random, call, sizes) => {
    const own = { sink_scales: random.integer(0, 4), windows: random.pick(['1', '3,1', '1,1,1,1,1,1,2,3']) };
    Object.assign(call.attributes, carries ? carrying : { ...small, block: random.pick([1, 5, 16]) }, own);
    const keyBatch = carries ? sizes.batch : sizes.keyBatch;
    call.inputs = tokensAt(random, random.integer(carries ? 4 : 5, 6), { ...sizes, keyBatch });
  });
  return carries ? { ...drawn, inputs: { ...drawn.inputs, ...someState(seeded(seed), drawn.inputs) } } : drawn;
}

const local = (more) => (random) => ({
  inputs: { ...tokensAt(random, 5, { batch: 2 }), ...more(random) },
  attributes: small,
});

const carried =
  (make, convert = (inputs) => inputs) =>
  (random) => {
    const inputs = make(random);
    return { inputs: { ...convert(inputs), ...someState(random, inputs) }, attributes: carrying };
  };

export const named = {
  'cs4a at the deciding scale': carried((random) => tokensAt(random, 4, { batch: 2, heads: 4, keyHeads: 2 })),
  'a sparse entry beside a padded one': local(() => ({ mask: padding([79, -70], 79) })),
  'the same by a bias': local(() => ({ bias: asBias(padding([60, 79], 79)) })),
  'a bias for each query': local((random) => ({ bias: random.floats([42, 79]) })),
  'a dense scale': (random) => ({ inputs: tokensAt(random, 4), attributes: small }),
  'cs4a at the first scale': carried((random) => tokensAt(random, 1)),
  'cs4a at the last scale, in float16': carried((random) => tokensAt(random, 6), asHalf),
  'cs4a on sizes of no scale': carried((random) => qkv(random, { queries: 42, keys: 80 })),
  'cs4a without keys': carried((random) => qkv(random, { queries: 3, keys: 0 })),
  'cs4a on an empty batch': carried((random) => tokensAt(random, 5, { batch: 0 })),
};
