import assert from 'node:assert/strict';
import { ModelBuilder, rewrite } from '../../index.js';
import { seeded, tensor } from '../support/random.js';
import { assertHas, opTypes, rewriteAndCompare } from './support.js';

const runs = [
  { batch: 2, tokens: 5, past: 3 },
  { batch: 3, tokens: 1, past: 6 },
];

/** One QAttention with 2 heads of 8, on 12 channels. `scales` and `zeros` are the shapes of the weights' parameters. */
function quantisedModel({ type = 'int8', scales = [], zeros = [], mask, past, attributes, inputType }) {
  const b = new ModelBuilder();
  const random = seeded(4);
  const feeds = runs.map(() => ({}));
  const input = (name, elements, dims, element) => {
    runs.forEach((run, at) => {
      const sizes = { ...run, keys: run.tokens + (past ? run.past : 0), twice: 2 * run.batch };
      const shape = dims.map((size) => sizes[size] ?? size);
      feeds[at][name] = tensor(elements, shape, (...index) => element(sizes, ...index));
    });
    return b.input(name, elements, dims);
  };
  const normal = () => Math.fround(random.normal());
  const stored = (name, elements, dims, element) => b.weight(name, tensor(elements, dims, element));
  // Larger weights would saturate ORT's sums on CPUs without VNNI.
  const middle = type === 'int8' ? 0 : 64;

  const x = input('x', 'float32', ['batch', 'tokens', 12], normal);
  const outputs = ['uint8', 'float32', 'uint8'];
  const [bytes, scale, zero] = b.node({ opType: 'DynamicQuantizeLinear', inputs: [x], outputs });
  const inputs = [
    bytes.cast(inputType ?? 'uint8'),
    stored('weight', type, [12, 48], () => middle + random.integer(-60, 60)),
    stored('bias', 'float32', [48], normal),
    scale,
    stored('scales', 'float32', scales, () => 0.005 + 0.005 * random.uniform()),
    mask && input('mask', 'int32', ...mask),
    zeros ? zero : undefined,
    zeros ? stored('zeros', type, zeros, () => middle + random.integer(-3, 3)) : undefined,
    past && input('past', 'float32', [2, 'batch', 2, 'past', 8], normal),
  ];
  b.node({
    opType: 'QAttention',
    domain: 'com.microsoft',
    inputs,
    attributes: { num_heads: 2, ...attributes },
    outputs: Array(past ? 2 : 1).fill('float32'),
  }).forEach((value, at) => b.output(`y${at}`, value));
  return { model: b.finish(), feeds };
}

const padding = [['batch', 'keys'], ({ keys }, entry, key) => key < Math.max(1, keys - entry)];
const variants = {
  'signed weights': [{}],
  'unsigned weights': [{ type: 'uint8' }],
  'no zero points': [{ zeros: null, attributes: { scale: { float: 0.01 } } }],
  'parameters as vectors of one': [{ scales: [1], zeros: [1] }],
  'a scale and a zero point for each column': [{ type: 'uint8', scales: [48], zeros: [48] }],
  'a scale for each column, and one zero point': [{ scales: [48] }],
  'one scale, and a zero point for each column': [{ zeros: [48] }],
  'lengths as its mask': [{ mask: [['batch'], ({ keys }, entry) => Math.max(1, keys - entry)] }, { padding: true }],
  'ends and starts as its mask': [{ mask: [['twice'], ({ batch, keys }, at) => (at < batch ? keys : keys >> 1)] }],
  'a mask of keys': [{ mask: padding, attributes: { mask_filter_value: { float: -3e38 } } }, { padding: true }],
  'a mask of one column': [{ mask: [['batch', 1], (_, entry) => entry % 2] }],
  'a mask for each query': [{ mask: [['batch', 'tokens', 'keys'], (_, entry, i, j) => !j || (entry + i + j) % 3 > 0] }],
  'a past, as in GPT-2': [
    { past: true, mask: padding, attributes: { unidirectional: 1 } },
    { causal: true, cache: true },
  ],
};

describe('QAttention', () => {
  for (const [title, [spec, expected]] of Object.entries(variants)) {
    it(`is rewritten with ${title}, and still projects in integers`, async () => {
      const { model, feeds } = quantisedModel(spec);
      const result = await rewriteAndCompare(model, feeds);
      assertHas(result.sites[0], { spelling: 'com.microsoft.QAttention', heads: 2, channels: 8, ...expected });
      assert.deepEqual(
        opTypes(result.model).filter((op) => /MatMul|Dequantize|Attention/.test(op)),
        Array(3).fill('MatMulIntegerToFloat'),
      );
    });
  }

  const refused = {
    'rotary embedding': [{ attributes: { do_rotary: 1 } }, /do_rotary/],
    'a signed input': [{ inputType: 'int8' }, /takes int8 to float32/],
  };
  for (const [title, [spec, reason]] of Object.entries(refused)) {
    it(`is left with ${title}`, () => {
      const { sites, skipped } = rewrite(quantisedModel(spec).model);
      assert.deepEqual([sites.length, skipped.length], [0, 1]);
      assert.match(skipped[0].reason, reason);
    });
  }
});
