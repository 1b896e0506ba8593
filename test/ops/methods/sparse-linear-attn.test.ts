import assert from 'node:assert/strict';
import { FlashAttn, SparseLinearAttn } from '../../../index.js';
import { at, count, dot, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { identityValues } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { referenceOf, runOn } from '../harness.js';

describe('SparseLinearAttn', () => {
  const random = seeded(1);
  const inputs = qkv(random, { heads: 1, queries: 40 });
  const classes = { block: 4, keep: 0.2, drop: 0.3 };
  const attend = (more, attributes = classes) =>
    runOn(cpu(), SparseLinearAttn, { inputs: { ...inputs, ...more }, attributes });
  const identity = tensor('float32', [8, 8], (i, j) => i === j);
  const row = (x, token) => count(8).map((c) => at(x, 0, 0, token, c));

  async function linearBranch(more, attributes) {
    const [both, sparse] = [
      await attend({ ...more, projection: identity }, attributes),
      await attend(more, attributes),
    ];
    return { ...both, data: both.data.map((x, index) => x - sparse.data[index]) };
  }

  /** The rank of the block of key j for that of query i, from the token pairs. */
  const tileSums = count(10).map((n) =>
    count(10).map((m) =>
      sum(count(16).map((pair) => dot(row(inputs.Q, 4 * n + (pair >> 2)), row(inputs.K, 4 * m + (pair & 3))))),
    ),
  );
  const rank = (i, j) => tileSums[i >> 2].filter((other) => other > tileSums[i >> 2][j >> 2]).length;

  it('is exact if every block is critical, whatever the projection', async () => {
    const O = await attend({ projection: random.floats([8, 8]) }, { block: 4, keep: 1, drop: 0 });
    assertClose(O, referenceOf(FlashAttn, { inputs }), 1e-5);
  });

  it('is attention over the critical blocks alone without a projection', async () => {
    const mask = tensor('bool', [40, 40], (i, j) => rank(i, j) < 2);
    assertClose(await attend(), referenceOf(FlashAttn, { inputs: { ...inputs, mask } }), 1e-5);
  });

  for (const [scope, reads] of Object.entries({ marginal: (place) => place >= 2 && place < 7, all: () => true })) {
    it(`adds the explicit matrix of feature products over ${scope} blocks, with its rows normalised`, async () => {
      const features = (x, token) => row(x, token).map((y, _, all) => Math.exp(y) / sum(all.map(Math.exp)));
      const bias = tensor('float32', [40, 40], (i, j) =>
        reads(rank(i, j)) ? Math.log(dot(features(inputs.Q, i), features(inputs.K, j))) : -Infinity,
      );
      const Q = tensor('float32', inputs.Q.dims, () => 0);
      const explicit = referenceOf(FlashAttn, { inputs: { ...inputs, Q, bias } });
      assertClose(await linearBranch({}, { ...classes, scope }), explicit, 1e-5);
    });
  }

  it('turns a constant v into v + Proj(v)', async () => {
    const V = tensor('float32', inputs.V.dims, (_b, _h, _j, c) => c - 3);
    const [projection, projection_bias] = [random.floats([8, 8]), random.floats([8])];
    const projected = (c) => sum(count(8).map((d) => (d - 3) * at(projection, d, c))) + at(projection_bias, c);
    const expected = tensor('float32', V.dims, (_b, _h, _j, c) => c - 3 + projected(c));
    assertClose(await attend({ V, projection, projection_bias }), expected, 1e-5);
  });

  it('gives a zero query the mean of the marginal values, with ties going to the earlier block', async () => {
    const mean = tensor(
      'float32',
      inputs.V.dims,
      (b, h, _i, c) => sum(count(20).map((j) => at(inputs.V, b, h, 8 + j, c))) / 20,
    );
    assertClose(await linearBranch({ Q: tensor('float32', inputs.Q.dims, () => 0) }), mean, 1e-5);
  });

  it('moves only its linear branch when one vector is added to all keys', async () => {
    const K = tensor('float32', inputs.K.dims, (b, h, j, c) => at(inputs.K, b, h, j, c) + c / 2);
    assertClose(await attend({ K }), await attend(), 1e-5);
    assert.ok(relativeError(await linearBranch({ K }), await linearBranch()) > 0.01);
  });

  it("gives weight to 5% of the keys by default, which with the linear branch is near the paper's 19.3 times fewer FLOPs", async () => {
    const blocks = 480;
    const V = identityValues(blocks);
    const weights = await attend({ ...qkv(random, { heads: 1, queries: 1, keys: blocks }), V }, { block: 1 });
    const kept = weights.data.filter(Boolean).length / blocks;
    assert.equal(kept, 0.05);
    // Heads of 128. The paper's 2.74T of 52.75T is that share, and less than d / n for the linear branch.
    const linear = 128 / (64 * blocks);
    assert.ok(kept < 2.74 / 52.75 && 2.74 / 52.75 < kept + linear);
  });

  it('names a mask that is not padding, and unequal heads of K and V', async () => {
    await assert.rejects(attend({ mask: tensor('bool', [1, 1, 40, 40], () => 1) }), /key padding/);
    await assert.rejects(attend(qkv(random, { queries: 40, valueHeads: 1 })), /same number of heads/);
  });
});
