import { itLeavesOtherSites, itRefuses, itRewrites } from '../support/fused.js';
import { lowest } from '../support/tensors.js';

/** `lengths` count each entry's tokens after the run, and `past` is the size of the buffer before it. */
const sized = (tokens, past, lengths) => ({
  batch: lengths.length,
  tokens,
  past,
  lengths,
  total: Math.max(...lengths),
});
const prompts = [sized(7, 0, [7, 7]), sized(9, 0, [9, 2, 5]), sized(1, 0, [1])];
const runs = [
  ...prompts,
  sized(5, 12, [3, 5]), // A first prompt into a buffer.
  sized(4, 6, [10]), // Later prompts.
  sized(4, 12, [9]),
  sized(1, 70, [71, 71]), // Decoding.
  sized(1, 8, [4, 9, 1]),
  sized(1, 12, [6, 3]),
];

/** Four heads of 32 channels. */
function groupQuery({ keyHeads = 2, joined, past = true, rotary, ids, bias, attributes, ...rest } = {}) {
  const operand = (name, heads) => ({ name, dims: ['batch', 'tokens', heads * 32] });
  const table = (name, wave) =>
    rotary && { name, dims: [100, rotary / 2], fill: () => (position, pair) => wave(position / 2 ** pair) };
  return {
    op: 'com.microsoft:GroupQueryAttention',
    inputs: [
      ...(joined
        ? [operand('QKV', 4 + 2 * keyHeads), undefined, undefined]
        : [operand('Q', 4), operand('K', keyHeads), operand('V', keyHeads)]),
      ...['pastK', 'pastV'].map((name) => (past ? { name, dims: ['batch', keyHeads, 'past', 32] } : undefined)),
      {
        name: 'seqlens',
        type: 'int32',
        dims: ['batch'],
        fill:
          ({ lengths }) =>
          (entry) =>
            lengths[entry] - 1,
      },
      {
        name: 'total',
        type: 'int32',
        dims: [],
        fill:
          ({ total }) =>
          () =>
            total,
      },
      table('cos', Math.cos),
      table('sin', Math.sin),
      ids && {
        name: 'ids',
        type: 'int64',
        dims: ['batch', 'tokens'],
        fill: () => (entry, token) => 3 + 5 * entry + 2 * token,
      },
      bias && { name: 'bias', dims: ['batch', 1, 'tokens', 'total'], ...bias },
    ],
    attributes: { num_heads: 4, kv_num_heads: keyHeads, do_rotary: rotary && 1, ...attributes },
    outputs: 3,
    runs: past ? runs : prompts,
    traits: `causal padding${past ? ' cache' : ''}${bias ? ' fullBias' : ''}`,
    packed: past ? 'qo' : 'qkvo',
    ...rest,
  };
}

function withFixedSizes(spec, sizes) {
  const inputs = spec.inputs.map((input) => input && { ...input, dims: input.dims.map((size) => sizes[size] ?? size) });
  return { ...spec, inputs, runs: [sizes], packed: undefined };
}

const softcap = { softcap: { float: 2 } };
const emptyRow = (masked) => ({ fill: () => (entry, head, query, key) => (query === 1 ? masked : Math.sin(key)) });

describe('com.microsoft.GroupQueryAttention', () => {
  itRewrites({
    'grouped heads': groupQuery({ site: { heads: 4, keyHeads: 2, channels: 32 } }),
    'one key head': groupQuery({ keyHeads: 1, site: { keyHeads: 1 } }),
    'heads that are not grouped': groupQuery({ keyHeads: 4 }),
    'packed QKV': groupQuery({ joined: true }),
    'no past': groupQuery({ past: false }),
    'a scale and a cap': groupQuery({
      attributes: { scale: { float: 0.25 }, ...softcap },
      site: { scale: 0.25, softcap: 2 },
    }),
    'a window': groupQuery({
      attributes: { local_window_size: 3 },
      traits: 'causal window padding cache',
      site: { window: { left: 2, right: undefined } },
    }),
    'no triangle': groupQuery({ attributes: { causal: 0 }, traits: 'padding cache' }),
    'a rotary embedding': groupQuery({ rotary: 32, joined: true }),
    'a partial, interleaved rotary embedding': groupQuery({ rotary: 16, attributes: { rotary_interleaved: 1 } }),
    position_ids: groupQuery({ rotary: 32, ids: true }),
    'a bias for each head': groupQuery({ bias: { dims: [1, 4, 'tokens', 'total'] } }),
    ...Object.fromEntries(
      [lowest, -Infinity].flatMap((masked) => [
        [`a row of ${masked}`, groupQuery({ bias: emptyRow(masked) })],
        [`a row of ${masked} with a cap`, groupQuery({ bias: emptyRow(masked), attributes: softcap })],
      ]),
    ),
    'a bias that masks every key': groupQuery({ bias: { fill: () => () => lowest } }),
    'a prompt of fixed sizes': withFixedSizes(groupQuery({ rotary: 32 }), sized(5, 12, [3, 5])),
    // With one query, the triangle is a key vector too.
    'a step of fixed sizes': withFixedSizes(groupQuery({ traits: 'padding cache' }), sized(1, 12, [6, 3])),
    'a full step of fixed sizes': withFixedSizes(groupQuery({ rotary: 32, traits: 'padding cache' }), sized(1, 5, [6])),
    float16: groupQuery({ type: 'float16', rotary: 32, bias: {} }),
  });

  const plain = groupQuery();
  itRefuses({
    'head sinks': [{ ...plain, inputs: [...plain.inputs, { name: 'sinks', dims: [4] }] }, /head_sink/],
    'a smooth softmax': [groupQuery({ attributes: { smooth_softmax: 1 } }), /smooth_softmax/],
    'a quantised cache': [groupQuery({ attributes: { k_quant_type: 'PER_TENSOR' } }), /quantised/],
    'a cache that slides': [groupQuery({ attributes: { sliding_window_cache: 1 } }), /sliding_window_cache/],
    'the qk output': [groupQuery({ attributes: { qk_output: 1 }, outputs: 4 }), /output 3/],
    'a window with a cap': [groupQuery({ attributes: { local_window_size: 3, ...softcap } }), /moves its window/],
    'a window in float16': [groupQuery({ attributes: { local_window_size: 3 }, type: 'float16' }), /moves its window/],
  });

  itLeavesOtherSites(groupQuery({ rotary: 32 }));
});
