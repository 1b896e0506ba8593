// Sizes that spread a primitive over several blocks or launches, which the conformance cases are too small for.
import { BlockSparseAttn, GroupSoftmax, NystromAttn, SVDAttn, VQAttn } from '../../index.js';
import { clumped } from '../ops/cases/group-softmax.js';
import { asHalf, padding, qkv } from '../ops/cases/shared.js';
import { decaying } from '../ops/cases/svd-attn.js';
import { referenceOf, runOn } from '../ops/harness.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { cuda } from './backend.js';

const holes = (random, keys) => tensor('bool', [1, 1, 1, keys], () => random.uniform() < 0.95);

function conforms(operator, title, attributes, makeInputs) {
  it(`${operator.name}: ${title}`, async () => {
    const call = { attributes, inputs: makeInputs(seeded(1)) };
    const tolerance = call.inputs.Q.type === 'float16' ? 1e-3 : 1e-5;
    assertClose(await runOn(cuda, operator, call), referenceOf(operator, call), tolerance);
  });
}

describe('CUDA primitives at larger sizes', () => {
  conforms(GroupSoftmax, 'labels that take two merges to sort', { groups: 5, iterations: 2 }, (random) => ({
    ...qkv(random, { batch: 2, heads: 1, queries: 20, keys: 4300, channels: 4 }),
    mask: padding([4200, -1030], 4300),
  }));
  conforms(GroupSoftmax, 'more channels than a tile, packed', { groups: 9, packed: 'qkvo' }, (random) =>
    asHalf(qkv(random, { heads: 2, keyHeads: 1, queries: 300, channels: 70 })),
  );
  conforms(GroupSoftmax, 'more groups to bound than a block has threads', { groups: 270, epsilon: 2 }, (random) => ({
    ...qkv(random, { heads: 1, queries: 100, keys: 1500 }),
    K: clumped(random, [1, 1, 1500, 8], 5, 0.04),
  }));

  conforms(VQAttn, 'a retiring block that takes a merge to sort', { codes: 4, block: 1030, causal: 1 }, (random) =>
    qkv(random, { heads: 1, queries: 2100, channels: 2 }),
  );

  conforms(NystromAttn, 'more summary parts than a warp has lanes', { landmarks: 4, mode: 'windows' }, (random) => ({
    ...qkv(random, { heads: 1, queries: 90, keys: 2300, channels: 4, valueChannels: 70 }),
    mask: holes(random, 2300),
  }));

  conforms(SVDAttn, 'factors and a solve of more than a tile', { rank: 2 }, (random) => {
    const inputs = qkv(random, { heads: 2, keyHeads: 1, queries: 300, channels: 70, valueChannels: 3 });
    return { ...inputs, K: decaying(inputs.K) };
  });
  conforms(SVDAttn, 'a history wider than a block has threads', { rank: 1, mode: 'tokens' }, (random) => ({
    ...qkv(random, { heads: 1, queries: 5, keys: 300 }),
    H: decaying(random.floats([1, 1, 300, 260])),
  }));

  conforms(BlockSparseAttn, 'sorted keys that the tail splits', { block: 16, sink: 20, dense: 30 }, (random) => ({
    ...qkv(random, { heads: 1, queries: 100, keys: 2200, channels: 4, valueChannels: 70 }),
    mask: holes(random, 2200),
  }));
  conforms(BlockSparseAttn, 'shares that take a merge to rank', { block: 2, sort: 0, mass: 0.3 }, (random) =>
    qkv(random, { heads: 1, queries: 6, keys: 2200, channels: 4 }),
  );
  conforms(BlockSparseAttn, 'a rectified tail of several tiles', { block: 3, dense: 9, tail: 'rectified' }, (random) =>
    qkv(random, { heads: 1, queries: 230, channels: 4, valueChannels: 70 }),
  );
});

describe('the CUDA near field at larger sizes', () => {
  const probes = { select: 'probes', threshold: 1.1, sort: 0 };
  const causal = { ...probes, causal: 1, window: 20, dense: 0 };

  conforms(BlockSparseAttn, 'lists of more words than a warp has lanes', { ...probes, block: 8 }, (random) => ({
    ...qkv(random, { heads: 1, queries: 20, keys: 2300, channels: 4 }),
    mask: holes(random, 2300),
  }));
  conforms(
    BlockSparseAttn,
    'a list with long gaps',
    { ...probes, block: 8, threshold: 50, sink: 3, dense: 2 },
    (random) => qkv(random, { heads: 1, queries: 12, keys: 3200, channels: 4 }),
  );
  conforms(BlockSparseAttn, 'a temper of its own', { ...probes, block: 8, temper: 0.25 }, (random) =>
    qkv(random, { heads: 1, queries: 20, keys: 200 }),
  );
  conforms(BlockSparseAttn, 'a chunk of more queries than a block has threads', { ...causal, block: 32 }, (random) => ({
    ...qkv(random, { heads: 1, queries: 270, keys: 600, channels: 4 }),
    mask: holes(random, 600),
  }));

  for (const [type, convert] of Object.entries({ float32: (inputs) => inputs, float16: asHalf })) {
    const wide = (random) =>
      convert(qkv(random, { heads: 1, queries: 40, keys: 90, channels: 72, valueChannels: 136 }));
    conforms(BlockSparseAttn, `a causal chunk of wide heads in ${type}`, { ...causal, block: 24 }, wide);
    conforms(GroupSoftmax, `more groups than near keys in ${type}`, { groups: 66, iterations: 1, window: 2 }, wide);
  }
});

describe('CUDA primitives on values that are not finite', () => {
  const settings = [
    [GroupSoftmax, { groups: 5, epsilon: 2 }],
    [VQAttn, { codes: 5, causal: 1, block: 16 }],
    [NystromAttn, { landmarks: 4 }],
    [SVDAttn, { rank: 2 }],
    [BlockSparseAttn, { block: 8, mass: 0.3 }],
    [BlockSparseAttn, { block: 8, select: 'probes', threshold: 1.2 }],
    [GroupSoftmax, { groups: 5, window: 3, threshold: 1.05 }],
  ];
  const firstHalf = (x) => ({ ...x, dims: [1, ...x.dims.slice(1)], data: x.data.slice(0, x.data.length / 2) });

  // Labels, ranks and orders come from comparisons, and are then used as indices.
  for (const [operator, attributes] of settings) {
    it(`${operator.name} ${JSON.stringify(attributes)} stays in bounds, and the other entry is unharmed`, async () => {
      const random = seeded(1);
      const clean = qkv(random, { batch: 2, heads: 1, queries: 70 });
      const spoil = (x) => ({
        ...x,
        data: x.data.map((value, i) =>
          i < x.data.length / 2 || random.uniform() < 0.95 ? value : random.pick([NaN, Infinity, -Infinity, 3e38]),
        ),
      });
      const inputs = { ...clean, Q: spoil(clean.Q), K: spoil(clean.K) };
      const expected = referenceOf(operator, { attributes, inputs: clean });
      assertClose(firstHalf(await runOn(cuda, operator, { attributes, inputs })), firstHalf(expected), 1e-5);
    });
  }
});
