import assert from 'node:assert/strict';
import { rewrite } from '../../index.js';
import { withKernels, withoutBodies } from '../support/backends.js';
import { feedsFor, fusedModel, itLeavesOtherSites, itRefuses, itRewrites } from '../support/fused.js';
import { assertSameOutputs, runEach } from '../support/run.js';
import { lowest } from '../support/tensors.js';

const prompt = { batch: 3, queries: 7, keys: 7, past: 0, total: 7 };
const step = { batch: 2, queries: 1, keys: 1, past: 70, total: 71 };
const chunk = { batch: 1, queries: 3, keys: 3, past: 4, total: 7 };
const cross = [
  { batch: 3, queries: 4, keys: 9, total: 9 },
  { batch: 1, queries: 5, keys: 3, total: 3 },
  { batch: 3, queries: 1, keys: 6, total: 6 },
];

/** Four heads of 8 channels, and values of 6. */
function attention({ packed, keyHeads = 4, keys = 'keys', mask, past, lengths, attributes, ...rest } = {}) {
  const operand = (name, heads, tokens, channels) => ({
    name,
    dims: packed ? ['batch', tokens, heads * channels] : ['batch', heads, tokens, channels],
  });
  const cache = (name, channels) => past && { name, dims: ['batch', keyHeads, 'past', channels] };
  return {
    op: 'Attention',
    opset: lengths ? 24 : 23,
    inputs: [
      operand('Q', 4, 'queries', 8),
      operand('K', keyHeads, keys, 8),
      operand('V', keyHeads, keys, 6),
      mask && { name: 'mask', ...mask },
      cache('pastK', 8),
      cache('pastV', 6),
      lengths && {
        name: 'lengths',
        type: 'int64',
        dims: ['batch'],
        fill:
          ({ keys }) =>
          (entry) =>
            [2, 0, keys][entry],
      },
    ],
    packed: packed && (past ? 'qo' : 'qkvo'),
    attributes: { ...(packed && { q_num_heads: 4, kv_num_heads: keyHeads }), ...attributes },
    outputs: past ? 3 : 1,
    runs: past ? [prompt, step, chunk] : cross,
    ...rest,
  };
}

/** Masks the second row wholly, and every third key of the others. */
const allows = (...index) => index.at(-2) !== 1 && index.reduce((a, b) => a + b) % 3 > 0;
const boolMask = (...leading) => ({ type: 'bool', dims: [...leading, 'queries', 'total'], fill: () => allows });
const floatMask = (masked, ...leading) => ({
  dims: [...leading, 'queries', 'total'],
  fill:
    () =>
    (...index) =>
      allows(...index) ? Math.sin(index.at(-1)) : masked,
});

/** Left padding and a triangle, joined before the node as exporters do. */
const builtMask = (finish) => ({
  type: 'bool',
  dims: ['batch', 'total'],
  fill: () => (entry, key) => key >= 2 * entry,
  via(padding, [Q, , , , past]) {
    const [query, key] = [Q.builder.range(Q.dim(2)).add(past.dim(2)), Q.builder.range(Q.dim(2).add(past.dim(2)))];
    return finish(key.lessOrEqual(query.unsqueeze(1)).and(padding.unsqueeze(1, 2)));
  },
});

const causal = { is_causal: 1 };
const decoder = { past: true, keys: 'queries', keyHeads: 2 };
const each = (values, entry) => Object.fromEntries(values.map(entry));

describe('the windows of ONNX Attention 25', () => {
  // Each is compared with opset 24 and a mask, since only ORT 1.32 runs the original.
  const cases = {
    'no limit': { left: -1, right: -1 },
    'both sides': { left: 2, right: 1 },
    'a past': { left: 3, right: -1, options: { ...decoder, attributes: causal }, first: ({ past }) => past },
    lengths: {
      left: 1,
      right: 2,
      options: { lengths: true },
      first: ({ keys, queries }, entry) => [2, 0, keys][entry] - queries,
    },
  };
  for (const [title, { left, right, options = {}, first = () => 0 }] of Object.entries(cases)) {
    it(`are rewritten with ${title}`, async () => {
      const fill = (sizes) => (entry, head, query, key) => {
        const ahead = key - query - first(sizes, entry);
        return (left < 0 || ahead >= -left) && (right < 0 || ahead <= right);
      };
      const masked = attention({ ...options, opset: 24, mask: { ...boolMask('batch', 1), fill } });
      const attributes = { ...options.attributes, left_window_size: left, right_window_size: right };
      const { model, sites } = rewrite(fusedModel(attention({ ...options, opset: 25, attributes })));
      assert.equal(!!sites[0].window, left >= 0);
      const feeds = masked.runs.map((sizes, seed) => feedsFor(masked, sizes, seed));
      const expected = await runEach(fusedModel(masked), feeds);
      const results = await runEach(withoutBodies(model), feeds, withKernels);
      results.forEach((outputs, at) => assertSameOutputs(outputs, expected[at], 1e-5));
    });
  }
});

describe('ONNX Attention', () => {
  itRewrites({
    'inputs of rank 4': attention({ site: { heads: 4, keyHeads: 4, channels: 8, valueChannels: 6 } }),
    'grouped heads of rank 3': attention({ packed: true, keyHeads: 2, site: { keyHeads: 2 } }),
    'one key head': attention({ keyHeads: 1, site: { keyHeads: 1 } }),
    'a scale, a cap and a precision': attention({
      attributes: { scale: { float: 0.75 }, softcap: { float: 2 }, softmax_precision: 1 },
      site: { scale: 0.75, softcap: 2 },
    }),
    'a triangle on unequal lengths': attention({ attributes: causal, traits: 'causal' }),
    'a decoder': attention({ ...decoder, packed: true, attributes: causal, traits: 'causal cache' }),
    'a decoder with more new keys than queries': attention({
      past: true,
      attributes: causal,
      traits: 'causal cache',
      runs: [1, 2].flatMap((queries) => [0, 3].map((past) => ({ batch: 2, queries, keys: 4, past }))),
    }),
    nonpad_kv_seqlen: attention({ lengths: true, traits: 'padding' }),
    'nonpad_kv_seqlen with a triangle': attention({ lengths: true, attributes: causal, traits: 'causal' }),
    'a later opset': attention({ lengths: true, opset: 25, mask: boolMask(), traits: 'fullMask' }),
    ...each([[], [4], ['batch', 1], [1, 4]], (leading) => [
      `a boolean mask with leading axes [${leading}]`,
      attention({ keyHeads: 2, mask: boolMask(...leading), traits: 'fullMask' }),
    ]),
    ...each([lowest, -Infinity, -1e30], (masked) => [
      `a float mask of ${masked} with a triangle and a cap`,
      attention({
        mask: floatMask(masked, 'batch', 4),
        attributes: { ...causal, softcap: { float: 3 } },
        traits: 'causal fullBias',
      }),
    ]),
    'a boolean mask built in the graph': attention({
      ...decoder,
      mask: builtMask((mask) => mask),
      traits: 'causal padding cache',
    }),
    'a float mask built in the graph': attention({
      ...decoder,
      mask: builtMask((mask) => mask.where(0, lowest)),
      traits: 'causal padding cache',
      site: { bias: undefined },
    }),
    'float16 with a boolean mask': attention({
      ...decoder,
      type: 'float16',
      mask: boolMask(),
      attributes: causal,
      traits: 'causal fullMask cache',
    }),
    'float16 with a float mask': attention({ type: 'float16', mask: floatMask(-65504), traits: 'fullBias' }),
    ...each([0, 1, 2, 3], (mode) => [
      `qk_matmul_output_mode ${mode}`,
      attention({
        ...decoder,
        mask: floatMask(-Infinity),
        attributes: { ...causal, softcap: { float: 2 }, qk_matmul_output_mode: mode },
        outputs: 4,
        traits: `causal fullBias cache${mode === 3 ? ' keepsWeights' : ''}`,
      }),
    ]),
    'fixed sizes': {
      ...attention({ attributes: causal, traits: 'causal', runs: [{}] }),
      inputs: ['Q', 'K', 'V'].map((name) => ({ name, dims: [1, 2, 5, 8] })),
    },
  });

  const withInputs = (...shapes) => ({
    ...attention(),
    inputs: shapes.map((dims, at) => ({ name: `input${at}`, dims })),
  });
  itRefuses({
    'an unknown attribute': [attention({ attributes: { future_option: 2 } }), /attribute future_option/],
    float64: [attention({ type: 'float64' }), /float64/],
    'a mask of rank 1': [attention({ mask: { dims: ['total'] } }), /rank 1/],
    'a mask shorter than the keys': [withInputs([1, 2, 5, 8], [1, 2, 5, 8], [1, 2, 5, 8], [5, 3]), /shorter/],
    'an unknown rank': [withInputs(undefined, undefined, undefined), /shape of its input Q/],
    'a past with nonpad_kv_seqlen': [attention({ past: true, lengths: true }), /both/],
  });

  itLeavesOtherSites(attention({ ...decoder, attributes: causal }));
});
