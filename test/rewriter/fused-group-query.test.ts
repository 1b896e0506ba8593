import { itLeavesOtherSites, itRefuses, itRewrites } from '../support/fused.js';
import { groupQuery, sized } from '../support/group-query.js';
import { lowest } from '../support/tensors.js';

function withFixedSizes(spec, sizes) {
  const inputs = spec.inputs.map((input) => input && { ...input, dims: input.dims.map((size) => sizes[size] ?? size) });
  return { ...spec, inputs, runs: [sizes], packed: undefined };
}

const softcap = { softcap: { float: 2 } };
const stoppedWindow = 'causal fullMask cache';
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
    'a window with a cap': groupQuery({ attributes: { local_window_size: 3, ...softcap }, traits: stoppedWindow }),
    'a window in float16': groupQuery({ attributes: { local_window_size: 3 }, type: 'float16', traits: stoppedWindow }),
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

  itRefuses({
    'a quantised cache': [groupQuery({ attributes: { k_quant_type: 'PER_TENSOR' } }), /quantised/],
    'the qk output': [groupQuery({ attributes: { qk_output: 1 }, outputs: 4 }), /output 3/],
  });

  itLeavesOtherSites(groupQuery({ rotary: 32 }));
});
