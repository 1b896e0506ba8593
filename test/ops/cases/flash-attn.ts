import { at } from '../../../ops/shared/reference/attention.js';
import { tensor } from '../../support/random.js';
import { lowest } from '../../support/tensors.js';
import { asBias, asHalf, padding, qkv } from './shared.js';

export const typical = {};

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

const changed = (x, change) => tensor(x.type, x.dims, (b, h, t, c) => change(at(x, b, h, t, c), t, c));

/** At sizes where the int8 path runs. */
export const int8Cases = {
  'grouped heads of odd widths, packed': (random) => ({
    inputs: qkv(random, {
      batch: 2,
      heads: 6,
      keyHeads: 2,
      valueHeads: 3,
      queries: 150,
      channels: 15,
      valueChannels: 33,
    }),
    attributes: { packed: 'qkvo' },
  }),
  'float16 with wide heads': (random) => ({ inputs: asHalf(qkv(random, { heads: 1, queries: 130, channels: 130 })) }),
  'a causal prompt on a cache, with left padding': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 170, keys: 450 }), mask: padding([-380, -100], 450) },
    attributes: { causal: 1, mask_value: lowest },
  }),
  'a window': (random) => ({
    inputs: qkv(random, { heads: 1, queries: 520 }),
    attributes: { left_window: 300, right_window: 90 },
  }),
  'a bias that masks some rows wholly': (random) => ({
    inputs: { ...qkv(random, { queries: 260 }), bias: asBias(triangle(260, leftPadded), -Infinity) },
  }),
  ...Object.fromEntries(
    [0, 3].map((softcap) => [
      `keys far from the origin, with a soft cap of ${softcap}`,
      (random) => {
        const { Q, K, V } = qkv(random, { queries: 200, channels: 16 });
        return {
          inputs: { Q, K: changed(K, (x, _t, c) => (c ? x : x + (softcap ? 8 : 200))), V },
          attributes: { softcap },
        };
      },
    ]),
  ),
  'garbage in padded keys and values': (random) => {
    const { Q, K, V } = qkv(random, { queries: 300 });
    const spoilt = (x) => changed(x, (value, t) => (t < 150 ? value : value * 2 ** 20));
    return { inputs: { Q, K: spoilt(K), V: spoilt(V), bias: asBias(padding([150], 300)) } };
  },
  'a heavy key with a value of zero': (random) => {
    const { Q, K, V } = qkv(random, { queries: 200, channels: 16 });
    const heavy = changed(K, (x, t, c) => (c ? x : t === 70 ? 8 : 0));
    return {
      inputs: { Q: changed(Q, (x, _t, c) => (c ? x : 4)), K: heavy, V: changed(V, (x, t) => (t === 70 ? 0 : x)) },
      // That key's step of 8/127 leaves an error of 0.018 in its logit, which scales the whole output.
      tolerance: 0.025,
    };
  },
};

/** Rounding to 8 bits costs each of Q, K, V and the weights up to 0.007 on Gaussian data, and these add in squares. */
const int8Tolerance = 0.015;

export function inInt8(call) {
  return { tolerance: int8Tolerance, ...call, attributes: { ...call.attributes, precision: 'int8' } };
}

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
  ...Object.fromEntries(
    Object.entries(int8Cases).map(([title, make]) => [`int8: ${title}`, (random) => inInt8(make(random))]),
  ),
};
