// Seeded awkward calls that any operator must get right.
import { roundTo } from '../../../builder/onnx/element-type.js';
import { seeded, tensor } from '../../support/random.js';
import { lowest } from '../../support/tensors.js';

/** Sizes on both sides of the vector widths and tile sizes. */
const lengths = [1, 2, 3, 5, 17, 63, 64, 65, 100, 131];
const widths = [1, 3, 8, 15, 16, 17, 33, 64];
const headings = [
  [1, 1, 1],
  [2, 2, 2],
  [3, 3, 3],
  [4, 2, 2],
  [3, 1, 1],
  [4, 2, 1],
];

export function qkv(
  random,
  { batch = 1, heads = 2, keyHeads = heads, queries, keys = queries, channels = 8, ...rest },
) {
  const { valueHeads = keyHeads, valueChannels = channels, spread = 1, keyBatch = batch } = rest;
  return {
    Q: random.floats([batch, heads, queries, channels], spread),
    K: random.floats([keyBatch, keyHeads, keys, channels], spread),
    V: random.floats([keyBatch, valueHeads, keys, valueChannels]),
  };
}

/** A `[batch, 1, 1, keys]` mask in which each entry keeps this many keys: the first, or if negative the last. */
export function padding(kept, keys) {
  return tensor('bool', [kept.length, 1, 1, keys], (b, _h, _i, j) => (kept[b] < 0 ? j >= keys + kept[b] : j < kept[b]));
}

/** Key padding at random places. */
export const withHoles = (random, batch, keys, kept = 0.7) =>
  tensor('bool', [batch, 1, 1, keys], () => random.uniform() < kept);

export function asBias(mask, fill = lowest) {
  return { type: 'float32', dims: mask.dims, data: mask.data.map((allowed) => (allowed ? 0 : fill)) };
}

export function asHalf(inputs, names = Object.keys(inputs)) {
  const half = ({ dims, data }) => ({ type: 'float16', dims, data: data.map((x) => roundTo('float16', x)) });
  const convert = ([name, x]) => [name, x?.type === 'float32' && names.includes(name) ? half(x) : x];
  return Object.fromEntries(Object.entries(inputs).map(convert));
}

function drawMasks(random, full, attributes) {
  const [batch, , , keys] = full;
  const someAxes = () => full.map((size) => random.pick([size, size, 1])).slice(random.pick([0, 0, 1, 2, 3, 4]));
  const pads = () =>
    padding(
      Array.from({ length: batch }, () => random.pick([1, -1]) * random.integer(keys >> 2, keys)),
      keys,
    );
  const sparse = () => tensor('bool', someAxes(), () => random.uniform() < 0.7);
  attributes.mask_value = random.pick([-Infinity, -Infinity, lowest, lowest, -1e30, -5]);
  attributes.mask_mode = random.pick(['add', 'replace', 'override']);
  attributes.empty_rows = random.pick(['zero', 'nan']);
  return random.pick([
    () => ({}),
    () => ({}),
    () => ({ mask: pads() }),
    () => ({ mask: pads() }),
    () => ({ bias: asBias(pads(), random.pick([lowest, -Infinity])) }),
    () => ({ mask: sparse() }),
    () => ({ bias: random.floats(someAxes()) }),
    () => ({ mask: sparse(), bias: random.floats(someAxes()) }),
  ])();
}

/** A call with random sizes, layout, type and masks. `vary` adds what is particular to the operator. */
export function drawCase(seed, vary) {
  const random = seeded(seed);
  const [batch, [heads, keyHeads, valueHeads], keys] = [
    random.pick([1, 1, 2, 3]),
    random.pick(headings),
    random.pick(lengths),
  ];
  const [queries, channels] = [random.pick([keys, keys, random.pick(lengths)]), random.pick(widths)];
  const sizes = { batch, heads, keyHeads, valueHeads, queries, keys, channels };
  Object.assign(sizes, {
    valueChannels: random.pick([channels, random.pick(widths)]),
    keyBatch: random.pick([batch, batch, 1]),
  });
  const attributes = {
    scale: random.pick([0, 0, 0.2, -0.1]),
    softcap: random.pick([0, 0, 0, 2]),
    packed: [...'qkvo'].filter(() => random.uniform() < 0.4).join(''),
  };
  const call = {
    attributes,
    inputs: { ...qkv(random, sizes), ...drawMasks(random, [batch, heads, queries, keys], attributes) },
  };
  vary(random, call, sizes);
  if (random.uniform() < 0.25) call.inputs = asHalf(call.inputs, random.pick([undefined, ['Q', 'K', 'V']]));
  return call;
}

/**
 * For an operator that takes no more than key padding: random sizes and layout, and as many queries as keys. Every
 * fourth call is in float16. `vary` adds what is particular to the operator.
 */
export const drawPlain = (vary) => (seed) => {
  const random = seeded(seed);
  const [batch, [heads, keyHeads], keys] = [
    random.pick([1, 2, 3]),
    random.pick(headings),
    random.pick(lengths.slice(2)),
  ];
  const [channels, valueChannels] = [random.pick(widths.slice(1, -1)), random.pick(widths.slice(0, -1))];
  const sizes = { batch, heads, keyHeads, queries: keys, keys, channels, valueChannels };
  const kept = Array.from({ length: batch }, () => random.pick([1, -1]) * random.integer(1, keys));
  const call = {
    inputs: { ...qkv(random, sizes), mask: random.pick([undefined, padding(kept, keys)]) },
    attributes: { packed: [...'qkvo'].filter(() => random.uniform() < 0.3).join('') },
  };
  vary(random, call, sizes);
  if (seed % 4 === 1) call.inputs = asHalf(call.inputs, ['Q', 'K', 'V']);
  return call;
};

/** Degenerate calls. Each takes a random stream. */
export const edgeCases = {
  'no keys': (random) => ({ inputs: qkv(random, { queries: 3, keys: 0 }), attributes: { empty_rows: 'nan' } }),
  'no keys, with a mask': (random) => ({ inputs: { ...qkv(random, { queries: 3, keys: 0 }), mask: padding([0], 0) } }),
  'no queries': (random) => ({ inputs: qkv(random, { queries: 0, keys: 70 }) }),
  'an empty batch': (random) => ({ inputs: qkv(random, { batch: 0, queries: 70 }) }),
  'all zeros': (random) => ({ inputs: qkv(random, { queries: 70, spread: 0 }) }),
  'identical keys': (random) => ({
    inputs: { ...qkv(random, { queries: 70 }), K: tensor('float32', [1, 2, 70, 8], (_b, h, _j, c) => h - c / 4) },
  }),
  'logits in the hundreds': (random) => ({ inputs: qkv(random, { queries: 70, spread: 10 }), tolerance: 1e-4 }),
  'heavy padding, and an entry of nothing else': (random) => ({
    inputs: { ...qkv(random, { batch: 4, queries: 150 }), bias: asBias(padding([2, -40, 0, 150], 150)) },
  }),
  'one set of queries for a batch of keys': (random) => ({
    inputs: qkv(random, { keyBatch: 3, queries: 5, keys: 70 }),
  }),
};

/** The shared degenerate cases that have no bias, with these attributes. */
export function plainEdges(attributes, extend = (_random, call) => call) {
  const plain = Object.entries(edgeCases).filter(([title]) => !title.startsWith('heavy padding'));
  const heavy = (random) => ({
    inputs: { ...qkv(random, { batch: 4, queries: 70 }), mask: padding([2, -40, 0, 70], 70) },
  });
  return Object.fromEntries(
    [...plain, ['heavy padding, and an entry of nothing else', heavy]].map(([title, make]) => [
      `${title} ${JSON.stringify(attributes)}`,
      (random) => extend(random, { ...make(random), attributes }),
    ]),
  );
}

/** Sometimes gives the call another number of queries. */
export function varyQueries(random, { inputs }, { batch, heads, keys, channels }) {
  const queries = random.pick([keys, keys, keys, 1, random.integer(1, keys), keys + 3]);
  inputs.Q = random.floats([batch, heads, queries, channels]);
}

/** Each of these calls, bidirectional and causal. */
export const bothWays = (cases, attributes) =>
  Object.fromEntries(
    Object.entries(cases).flatMap(([title, make]) =>
      [0, 1].map((causal) => [
        `${title}, causal=${causal}`,
        (random) => ({ ...make(random), attributes: { ...attributes, causal } }),
      ]),
    ),
  );

/** Those that make sense for scores that are products of features. */
export const featureEdges = {
  ...Object.fromEntries(
    ['no keys', 'no queries', 'an empty batch', 'all zeros', 'one set of queries for a batch of keys'].map((title) => [
      title,
      edgeCases[title],
    ]),
  ),
  'an entry of nothing but padding': (random) => ({
    inputs: { ...qkv(random, { batch: 3, queries: 40 }), mask: padding([0, -1, 9], 40) },
  }),
};
