// The paths of the attention kernels that the harness's small cases miss.
import { operators } from '../../index.js';
import { asBias, asHalf, padding, qkv } from '../ops/cases/shared.js';
import { referenceOf, runOn } from '../ops/harness.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { lowest } from '../support/tensors.js';
import { cuda, emulated, emulatorFolder } from './backend.js';

const tolerances = { float32: 1e-5, float16: 1e-3 };

/** `spoilt` replaces inputs for the kernel, but not for the reference. */
async function check(backend, type, make) {
  const { name = 'FlashAttn', inputs, spoilt, attributes } = make(seeded(1));
  const operator = operators.find((candidate) => candidate.name === name);
  const callWith = (given) => ({ inputs: type === 'float16' ? asHalf(given, ['Q', 'K', 'V']) : given, attributes });
  const actual = await runOn(backend, operator, callWith({ ...inputs, ...spoilt }));
  assertClose(actual, referenceOf(operator, callWith(inputs)), tolerances[type]);
}

const severalTiles = (channels) => (random) => ({
  inputs: qkv(random, { heads: 1, queries: 70, keys: 140, channels }),
  attributes: { causal: 1 },
});

/** Any weight, even zero, would carry a NaN in the first two tiles of values to the output. */
const skipping = (masks, attributes) => (random) => {
  const inputs = { ...qkv(random, { heads: 1, queries: 70, keys: 256 }), ...masks };
  const V = { ...inputs.V, data: inputs.V.data.map((x, at) => (at < 128 * 8 ? NaN : x)) };
  return { inputs, spoilt: { V }, attributes };
};

const cases = {
  'several tiles at a head size of 64': severalTiles(64),
  'heads too wide to keep, and values in several slices': (random) => ({
    inputs: qkv(random, { heads: 1, queries: 20, keys: 70, channels: 328, valueChannels: 200 }),
  }),
  'wide heads that are not aligned': (random) => ({
    inputs: qkv(random, { heads: 1, queries: 3, keys: 70, channels: 261, valueChannels: 131 }),
  }),
  'decoding in spans, with shared keys and a bias for each head': (random) => ({
    inputs: {
      ...qkv(random, { heads: 6, keyHeads: 2, queries: 2, keys: 800, channels: 64 }),
      bias: tensor('float32', [6, 1, 800], (head, _i, key) => (key < 100 * head ? -Infinity : key / 400)),
    },
    attributes: { causal: 1, packed: 'qkvo' },
  }),
  'decoding with more heads than share a tile': (random) => ({
    inputs: qkv(random, { heads: 24, keyHeads: 1, queries: 3, keys: 520 }),
  }),
  ...Object.fromEntries(
    [lowest, -Infinity].map((value) => [
      `spans that a mask of ${value} covers wholly`,
      (random) => ({
        inputs: { ...qkv(random, { batch: 2, heads: 1, queries: 1, keys: 790 }), mask: padding([-20, 0], 790) },
        attributes: { mask_value: value, empty_rows: 'nan' },
      }),
    ]),
  ),
  'more tiles of keys than a warp judges at once': (random) => ({
    inputs: {
      ...qkv(random, { heads: 1, queries: 300, keys: 2200, channels: 2 }),
      bias: asBias(padding([2150], 2200), -1e4),
    },
    attributes: { left_window: 20, right_window: 0, mask_value: lowest },
  }),
  'skips what a padding mask rules out': skipping({ mask: padding([-100], 256) }),
  'skips what a bias of −10,000 rules out': skipping({ bias: asBias(padding([-100], 256), -1e4) }),
  'skips what a window of the lowest float rules out': skipping({}, { left_window: 50, mask_value: lowest }),
  'a deferred key whose score outweighs its mask': (random) => {
    const { V } = qkv(random, { heads: 1, queries: 70, keys: 200 });
    const Q = tensor('float32', [1, 1, 70, 8], () => 1);
    const K = tensor('float32', [1, 1, 200, 8], (_b, _h, key) => (key === 199 ? 25 : 0));
    return { inputs: { Q, K, V, mask: padding([64], 200) }, attributes: { scale: 1, mask_value: -196 } };
  },
  'many weights below the range of float16': (random) => {
    const Q = tensor('float32', [1, 1, 1, 8], () => 1);
    const K = tensor('float32', [1, 1, 200, 8], (_b, _h, key) => (key ? random.uniform() / 8 : 2.25));
    const V = tensor('float32', [1, 1, 200, 8], (_b, _h, key) => (key ? 1000 * random.uniform() : 0));
    return { inputs: { Q, K, V }, attributes: { scale: 1 } };
  },
  'landmarks at a head size of 128': (random) => ({
    name: 'GroupSoftmax',
    inputs: qkv(random, { heads: 1, queries: 20, keys: 90, channels: 128 }),
    attributes: { groups: 70, iterations: 1 },
  }),
  'landmarks that float16 would round too coarsely': (random) => {
    const { Q, K, V } = qkv(random, { heads: 1, queries: 20, keys: 90 });
    const shifted = { ...K, data: K.data.map((x) => Math.fround(x + 40)) };
    return { name: 'GroupSoftmax', inputs: { Q, K: shifted, V }, attributes: { groups: 8, iterations: 1 } };
  },
  'causal lists of blocks at a head size of 128': (random) => ({
    name: 'BlockSparseAttn',
    inputs: qkv(random, { heads: 1, queries: 200, channels: 128 }),
    attributes: { causal: 1, block: 48, window: 0, dense: 0 },
  }),
};

/** They differ in their instructions, and in whether the queries fit shared memory. */
const devices = emulatorFolder ? [75, 80, 89, 90, 120].map((sm) => emulated({ sm })) : [cuda];

for (const type of Object.keys(tolerances)) {
  describe(`CUDA attention in ${type}`, () => {
    for (const [title, make] of Object.entries(cases)) it(title, () => check(cuda, type, make));

    for (const backend of devices) {
      it(`several tiles at a head size of 128, by ${backend.name}`, () => check(backend, type, severalTiles(128)));
    }
  });
}
