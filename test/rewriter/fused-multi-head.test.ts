import assert from 'node:assert/strict';
import { biasedMultiHeads } from '../support/biased-multi-head.js';
import { itLeavesOtherSites, itRefuses, itRewrites } from '../support/fused.js';
import { lowest } from '../support/tensors.js';
import { rewriteAndCompare } from './support.js';

const sized = (batch, tokens, past = 0, keys = tokens) => ({
  batch,
  tokens,
  past,
  keys,
  total: past + keys,
  twice: 2 * batch,
  thrice: 3 * batch + 2,
});
const runsFor = (past) => (past ? [sized(3, 6), sized(2, 1, 70), sized(1, 3, 4)] : [sized(3, 6), sized(1, 9)]);

const mask = (dims, fill) => ({ name: 'mask', type: 'int32', dims, fill });
const ends =
  ({ batch, total }) =>
  (at) =>
    at < batch ? total - at : 2;
const keyMasks = {
  ends: mask(['batch'], ends),
  'ends and cumulative lengths': mask(['thrice'], ends),
  'left padding': mask(['batch', 'total'], () => (entry, key) => key - 2 * entry + 1),
};
const fullMask = mask(['batch', 'tokens', 'total'], () => (entry, query, key) => (entry + query + key) % 3);
const emptyEntry = mask(['batch', 'total'], () => (entry, key) => entry !== 1 && key !== 2);
const bias = (...leading) => ({ name: 'attention_bias', dims: [...leading, 'tokens', 'total'] });

/** Two heads. */
function projecting({ widths = [16, 16, 16], mask, past, bias, attributes, ...rest } = {}) {
  const width = widths[0] + widths[1] + widths[2];
  return {
    op: 'com.microsoft:Attention',
    inputs: [
      { name: 'x', dims: ['batch', 'tokens', 12] },
      { name: 'weights', dims: [12, width], spread: 0.3 },
      { name: 'bias', dims: [width] },
      mask,
      past && { name: 'past', dims: [2, 'batch', 2, 'past', 8] },
      bias,
    ],
    attributes: { num_heads: 2, ...attributes },
    outputs: past ? 2 : 1,
    runs: runsFor(past),
    packed: past ? 'qo' : 'qkvo',
    ...rest,
  };
}

function multiHead({ keys = 'tokens', split, mask, past, bias, attributes, ...rest } = {}) {
  const heads = (tokens, channels) => ['batch', 2, tokens, channels];
  const operand = (name, channels) => ({ name, dims: split ? heads(keys, channels) : ['batch', keys, 2 * channels] });
  return {
    op: 'com.microsoft:MultiHeadAttention',
    inputs: [
      { name: 'Q', dims: ['batch', 'tokens', 16] },
      operand('K', 8),
      operand('V', 8),
      { name: 'bias', dims: [48] },
      mask,
      bias,
      ...['pastK', 'pastV'].map((name) => past && { name, dims: heads('past', 8) }),
    ],
    attributes: { num_heads: 2, ...attributes },
    outputs: past ? 3 : 1,
    runs: keys === 'tokens' ? runsFor(past) : [sized(2, 3, 0, 8), sized(3, 1, 0, 5)],
    packed: past || split ? 'qo' : 'qkvo',
    ...rest,
  };
}

const causal = { unidirectional: 1 };
const filter = (float) => ({ mask_filter_value: { float } });

const sharedCases = (spec) => ({
  'a scale': spec({ attributes: { scale: { float: 0.5 } }, site: { heads: 2, channels: 8, scale: 0.5 } }),
  ...Object.fromEntries(
    Object.entries(keyMasks).map(([name, mask]) => [`a mask of ${name}`, spec({ mask, traits: 'padding' })]),
  ),
  'a mask of rank 3': spec({ mask: fullMask, traits: 'fullMask' }),
  ...Object.fromEntries(
    [lowest, -Infinity].map((value) => [
      `an entry masked wholly by ${value}`,
      spec({ mask: emptyEntry, attributes: filter(value), traits: 'padding' }),
    ]),
  ),
  'a mild filter': spec({ mask: emptyEntry, attributes: filter(-2) }),
  'a bias for each head': spec({ bias: bias(1, 2), mask: keyMasks.ends, traits: 'padding fullBias' }),
  'a past': spec({ past: true, traits: 'cache' }),
  'a triangle with a bias': spec({ bias: bias('batch', 1), attributes: causal, traits: 'causal fullBias' }),
  ...Object.fromEntries(
    [-10000, lowest].map((value) => [
      `a decoder padded on the left by ${value}`,
      spec({
        past: true,
        mask: keyMasks['left padding'],
        attributes: { ...causal, ...filter(value) },
        traits: 'causal padding cache',
      }),
    ]),
  ),
  float16: spec({ type: 'float16', mask: keyMasks.ends, attributes: causal, traits: 'causal padding' }),
});

const withInput = (spec, at, dims) => ({
  ...spec,
  inputs: [...Object.assign([...spec.inputs], { [at]: dims && { name: 'odd', dims } })],
});

describe('com.microsoft.Attention', () => {
  itRewrites({
    ...sharedCases(projecting),
    qkv_hidden_sizes: projecting({
      widths: [8, 8, 20],
      attributes: { qkv_hidden_sizes: [8, 8, 20] },
      site: { channels: 4, valueChannels: 10 },
    }),
    'a mask of ends and starts': projecting({ mask: mask(['twice'], ends), traits: 'padding' }),
    'a mask of one column': projecting({
      mask: mask(['batch', 1], () => () => 0),
      attributes: filter(lowest),
      traits: 'padding',
    }),
  });
  itRefuses({
    'a rotary embedding': [projecting({ attributes: { do_rotary: 1 } }), /do_rotary/],
    'a shared buffer': [projecting({ past: true, attributes: { past_present_share_buffer: 1 } }), /share_buffer/],
    'a mask of rank 4': [projecting({ mask: mask(['batch', 1, 9, 9]) }), /rank 4/],
    'a missing bias': [withInput(projecting(), 2), /no input bias/],
  });
  itLeavesOtherSites(projecting({ past: true, attributes: causal }));
});

describe('com.microsoft.MultiHeadAttention', () => {
  itRewrites({
    ...sharedCases(multiHead),
    'no bias': withInput(multiHead(), 3),
    'cross attention': multiHead({ keys: 'keys', mask: keyMasks.ends, traits: 'padding' }),
    'keys that are split into heads': multiHead({ keys: 'keys', split: true, outputs: 3 }),
    'the qk output': multiHead({ past: true, bias: bias(1, 1), outputs: 4, traits: 'cache fullBias' }),
    'the qk output with masks': multiHead({
      past: true,
      mask: keyMasks.ends,
      attributes: causal,
      outputs: 4,
      traits: 'causal padding cache',
    }),
  });
  itRefuses({
    'packed keys and values': [withInput(multiHead(), 1, ['batch', 'tokens', 2, 2, 8]), /rank 5/],
    'cache indirection': [withInput(multiHead({ past: true }), 9, ['batch', 1, 9]), /cache_indirection/],
    'a past without a present': [multiHead({ past: true, outputs: 1 }), /no present/],
    'a triangle on unequal lengths': [multiHead({ keys: 'keys', attributes: causal }), /differ in number/],
    'a triangle with a filter of −∞': [
      multiHead({ mask: keyMasks.ends, attributes: { ...causal, ...filter(-Infinity) } }),
      /mask_filter_value/,
    ],
  });
  itLeavesOtherSites(multiHead({ mask: keyMasks.ends }));

  for (const { name, model, feeds } of biasedMultiHeads()) {
    it(`makes no key_padding_mask, which stock WebGPU refuses, of ${name}`, async () => {
      const once = (await rewriteAndCompare(model, [feeds])).model;
      const twice = (await rewriteAndCompare(once, [feeds])).model;
      for (const { proto } of [once, twice]) {
        assert.equal(proto.functions[0].node.find(({ opType }) => opType === 'MultiHeadAttention').input[4], '');
      }
    });
  }
});
