import { itRefuses, itRewrites } from '../support/fused.js';

/** Two heads of 8 channels, in a buffer of 12 rows unless it is cross-attention. */
function decoderMasked({ cross, mask, addend, bias, beams, ...rest } = {}) {
  const token = (name) => ({ name, dims: ['batch', 1, 16] });
  const rows = (name, count) => ({ name, dims: ['batch', 2, count, 8] });
  const integers = (name, dims, fill) => ({ name, type: 'int32', dims, fill });
  const pastLength = integers(
    'pastLength',
    [1],
    ({ total }) =>
      () =>
        total - 1,
  );
  return {
    op: 'com.microsoft:DecoderMaskedMultiHeadAttention',
    inputs: [
      token('Q'),
      ...['K', 'V'].map((name) => (cross ? rows(name, 'total') : token(name))),
      mask && integers('mask', ['batch', 'total'], () => (entry, key) => Number(key >= 2 * entry)),
      addend && { name: 'addend', dims: ['batch', 2, 1, 'total'] },
      ...(cross ? Array(3) : [rows('pastK', 12), rows('pastV', 12), pastLength]),
      undefined,
      beams && integers('beams', ['batch', 1, 12]),
      bias && { name: 'bias', dims: [48] },
    ],
    attributes: { num_heads: 2, past_present_share_buffer: cross ? undefined : 1 },
    outputs: cross ? 1 : 3,
    expandsIndices: !cross,
    runs: [
      { batch: 1, total: 1 },
      { batch: 3, total: 6 },
      { batch: 2, total: 12 },
    ],
    ...rest,
  };
}

describe('com.microsoft.DecoderMaskedMultiHeadAttention', () => {
  itRewrites({
    'a shared buffer': decoderMasked({ site: { heads: 2, channels: 8 } }),
    'a shared buffer with a mask and biases': decoderMasked({
      mask: true,
      addend: true,
      bias: true,
      traits: 'padding',
    }),
    'cross-attention': decoderMasked({ cross: true, mask: true, bias: true, traits: 'padding' }),
  });

  itRefuses({ beams: [decoderMasked({ beams: true }), /cache_indirection/] });
});
