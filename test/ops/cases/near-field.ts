// Hard cases for the operators that have a near field.
import { tensor } from '../../support/random.js';
import { asBias, asHalf, edgeCases, padding, qkv, withHoles } from './shared.js';

const titled = (cases, attributes) =>
  Object.entries(cases).map(([title, make]) => [
    `${title} ${JSON.stringify(attributes)}`,
    (random) => {
      const call = make(random);
      return { ...call, attributes: { ...attributes, ...call.attributes } };
    },
  ]);

const awkward = {
  'shared heads, holes and a soft cap': (random) => ({
    inputs: {
      ...qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: 131, channels: 15, valueChannels: 5 }),
      mask: withHoles(random, 2, 131, 0.8),
    },
    attributes: { softcap: 3, scale: -0.3 },
  }),
  'packed float16': (random) => ({
    inputs: asHalf(qkv(random, { heads: 2, keyHeads: 1, queries: 100, channels: 17, valueChannels: 33 })),
    attributes: { packed: 'qkvo' },
  }),
  'left padding, beside an exact entry': (random) => ({
    inputs: { ...qkv(random, { batch: 3, heads: 1, queries: 110 }), bias: asBias(padding([-83, 3, 110], 110)) },
    attributes: { empty_rows: 'nan' },
  }),
  'fewer queries than keys': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 45, keys: 140, keyBatch: 1 }), mask: padding([140, -120], 140) },
  }),
};

const degenerate = Object.fromEntries(
  [
    'all zeros',
    'identical keys',
    'logits in the hundreds',
    'heavy padding, and an entry of nothing else',
    'one set of queries for a batch of keys',
  ].map((title) => [title, edgeCases[title]]),
);

/** The awkward calls with each of these settings, and the degenerate ones with the first. */
export const nearFieldCases = (...settings) =>
  Object.fromEntries([...settings.flatMap((set) => titled(awkward, set)), ...titled(degenerate, settings[0])]);

export const groupCases = Object.fromEntries([
  ...titled(
    {
      'more blocks than a task': (random) => ({ inputs: qkv(random, { heads: 1, queries: 1100, channels: 4 }) }),
      'more queries than keys': (random) => ({ inputs: qkv(random, { queries: 150, keys: 90 }) }),
      'padded keys for other queries': (random) => ({
        inputs: { ...qkv(random, { queries: 120 }), mask: padding([100], 120) },
        attributes: { self_attention: 0 },
      }),
    },
    { groups: 9, window: 3, threshold: 1.02 },
  ),
  ...titled(
    { 'more groups than a tile': (random) => ({ inputs: qkv(random, { heads: 1, queries: 200 }) }) },
    { groups: 70, window: 10, threshold: 1.1 },
  ),
]);

const probes = { select: 'probes', threshold: 1.2 };
const causalProbes = { ...probes, causal: 1, block: 8, window: 5, dense: 4 };

const long = (random) => ({ inputs: qkv(random, { heads: 1, queries: 300, spread: 1.5 }) });

const chunks = {
  'a chunk on a cache with holes': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 70, keys: 200 }), mask: withHoles(random, 2, 200, 0.8) },
  }),
  'a chunk whose offset leaves one entry exact': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 40, keys: 150 }), offset: tensor('int64', [2], (b) => 110 - 7 * b) },
  }),
  'a chunk of nothing but padding': (random) => ({
    inputs: { ...qkv(random, { batch: 2, queries: 20, keys: 100 }), mask: padding([70, 90], 100) },
  }),
  'a chunk that is no longer than a block': (random) => ({ inputs: qkv(random, { queries: 8, keys: 100 }) }),
};

export const probeCases = {
  ...nearFieldCases({ ...probes, block: 8 }, causalProbes, { ...probes, block: 5, window: 6, sink: 3, dense: 7 }),
  ...Object.fromEntries([
    ...titled(chunks, causalProbes),
    ...titled(degenerate, causalProbes),
    ...[
      { ...probes, block: 4, sink: 2, dense: 3, temper: 0.25 },
      { ...probes, block: 1, sort: 0 },
      { ...probes, block: 32, tail: 'drop' },
      { ...probes, block: 100, threshold: 1.01 },
      { ...probes, block: 16, threshold: 50, tail: 'drop' },
      { ...causalProbes, block: 3, window: 0, sink: 0, dense: 0 },
      { ...causalProbes, block: 80, sink: 40 },
      { ...causalProbes, block: 32, tail: 'drop' },
    ].flatMap((set) => titled({ 'a long input': long }, set)),
  ]),
};
