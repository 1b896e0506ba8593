import { tensor } from '../../support/random.js';
import { asBias, lowest, padding, qkv } from './shared.js';

export const settings = [{}];

export function vary(random, { inputs, attributes }, { batch, keys }) {
  attributes.causal = random.pick([0, 1]);
  attributes.left_window = random.pick([-1, -1, 0, 7, 70]);
  attributes.right_window = random.pick([-1, -1, 0, 9]);
  const offsets = (dims) => tensor('int64', dims, () => random.integer(-3, keys));
  inputs.offset = random.pick([undefined, offsets([]), offsets([batch])]);
}

const triangle = (n, allows = (i, j) => j <= i) => tensor('bool', [n, n], allows);
const leftPadded = (i, j) => j <= i && j >= 70;

export const named = {
  'a causal mask as a bool tensor': (random) => ({ inputs: { ...qkv(random, { queries: 200 }), mask: triangle(200) } }),
  ...Object.fromEntries(
    [lowest, -Infinity, -65504, -1e4, -100].map((fill) => [
      `a causal mask of ${fill} as a bias`,
      (random) => ({ inputs: { ...qkv(random, { queries: 200 }), bias: asBias(triangle(200), fill) } }),
    ]),
  ),
  'rows that a bias masks wholly, across tiles': (random) => ({
    inputs: { ...qkv(random, { queries: 200 }), bias: asBias(triangle(200, leftPadded)) },
  }),
  'rows that causality and padding mask wholly': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 200 }), mask: padding([-130, 200], 200) },
    attributes: { causal: 1, mask_value: lowest },
  }),
  'scores that outweigh a mask of −200': (random) => ({
    inputs: { ...qkv(random, { queries: 200, spread: 15 }), bias: asBias(triangle(200), -200) },
    tolerance: 1e-4,
  }),
  'one token on a long, padded cache': (random) => ({
    inputs: {
      ...qkv(random, { batch: 2, heads: 6, keyHeads: 2, queries: 1, keys: 1500 }),
      mask: padding([-700, 0], 1500),
    },
    attributes: { causal: 1, mask_value: lowest },
  }),
  'heads of 256': (random) => ({ inputs: qkv(random, { queries: 70, channels: 256, valueChannels: 130 }) }),
};
