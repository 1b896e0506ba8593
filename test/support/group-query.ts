// Specs of GroupQueryAttention, for the helpers in fused.ts.

/** `lengths` count each entry's tokens after the run, and `past` is the size of the buffer before it. */
export const sized = (tokens, past, lengths) => ({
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
export function groupQuery({ keyHeads = 2, joined, past = true, rotary, ids, bias, sinks, attributes, ...rest } = {}) {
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
      sinks && { name: 'sinks', dims: [4] },
    ],
    attributes: { num_heads: 4, kv_num_heads: keyHeads, do_rotary: rotary && 1, ...attributes },
    outputs: 3,
    runs: past ? runs : prompts,
    traits: `causal padding${past ? ' cache' : ''}${bias ? ' fullBias' : ''}`,
    packed: past ? 'qo' : 'qkvo',
    ...rest,
  };
}
