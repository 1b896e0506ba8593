// The paper's identities, and what causal language models rely on.
import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { BlockSparseAttn } from '../../../ops/methods/block-sparse-attn/index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { identityValues, tokensOf } from '../../support/tensors.js';
import { blockMask, causal } from '../cases/block-sparse-attn.js';
import { padding, qkv } from '../cases/shared.js';
import { exact, modelOf, runOn } from '../harness.js';

const [tokens, block] = [96, 8];
const inputs = qkv(seeded(1), { queries: tokens });
const given = blockMask(seeded(2), [1, 2, 12, 12]);
const tails = ['corrected', 'landmarks', 'rectified', 'drop'];

const changed = (x, element) => tensor(x.type, x.dims, (b, h, t, c) => element(at(x, b, h, t, c), t, c, h));
const moved = (x, source) => changed(x, (_x, t, c, h) => at(x, 0, h, source(t), c));

const identity = identityValues(tokens, 2);
const blocksSeen = (weights, i) => count(tokens / block).filter((m) => at(weights, 0, 0, i, m * block) > 0);

for (const backend of [portable, cpu()]) {
  describe(`BlockSparseAttn on ${backend.name}`, () => {
    const sparse = (call, attributes) =>
      runOn(backend, BlockSparseAttn, { inputs: call, attributes: { block, sort: 0, ...attributes } });
    const weights = (call, attributes) => sparse({ ...call, V: identity }, attributes);

    for (const tail of tails) {
      it(`is exact with all blocks kept, and returns a constant V unchanged, with tail ${tail}`, async () => {
        assertClose(await sparse(inputs, { keep: 1, tail }), exact(inputs), 1e-5);
        const V = changed(inputs.V, (_x, _t, c) => c - 3);
        assertClose(await sparse({ ...inputs, V }, { tail }), V, 1e-5);
      });
    }

    it('is exact on constant blocks followed by text, for any mask, unless the tail is dropped', async () => {
      const [Q, K] = [inputs.Q, inputs.K].map((x) => moved(x, (t) => (t < 80 ? t - (t % block) : t)));
      const call = { ...inputs, Q, K };
      for (const tail of tails) {
        const error = relativeError(
          await sparse({ ...call, block_mask: given }, { keep: 0, dense: 16, tail }),
          exact(call),
        );
        assert.ok(tail === 'drop' ? error > 0.1 : error < 1e-5, `${tail}: ${error}`);
      }
    });

    it('is exact with blocks of one token', async () => {
      assertClose(await sparse(inputs, { block: 1, tail: 'rectified' }), exact(inputs), 1e-5);
    });

    it('rectifies with weights that are not negative and sum to 1', async () => {
      for (const gate of [0, 1]) {
        const { data } = await weights(inputs, { tail: 'rectified', gate });
        assert.ok(data.every((weight) => weight >= 0));
        for (const i of count(2 * tokens))
          assert.ok(Math.abs(sum(data.slice(i * tokens, (i + 1) * tokens)) - 1) < 1e-5);
      }
    });

    it('is plain block-sparse attention when no block passes the gate', async () => {
      // Positive numbers, one in a block far above the rest: the deviations exceed the means.
      const spiky = (x) => changed(x, (value, t) => Math.fround(Math.abs(value) / 100 + Number(t % block === 0)));
      const call = { ...inputs, Q: spiky(inputs.Q), K: spiky(inputs.K), block_mask: given };
      const dropped = await sparse(call, { keep: 0, tail: 'drop' });
      assertClose(await sparse(call, { keep: 0, tail: 'rectified' }), dropped, 1e-6);
      assert.ok(relativeError(await sparse(call, { keep: 0, tail: 'rectified', gate: 0 }), dropped) > 0.1);
    });

    it('keeps every block where it is exact, and then hides only what mask does', async () => {
      const mask = tensor('bool', [1, 2, tokens, tokens], (_b, h, i, j) =>
        at(given, 0, h, Math.floor(i / block), Math.floor(j / block)),
      );
      const [call, plain] = [
        { ...inputs, block_mask: given },
        { keep: 0, tail: 'drop' },
      ];
      assertClose(await sparse(call, { ...plain, min_tokens: tokens }), exact(inputs), 1e-5);
      assertClose(await sparse({ ...call, mask }, plain), exact({ ...inputs, mask }), 1e-5);
    });

    it('gives the dense weights over their kept mass on a given mask, and no others (Eq. 9)', async () => {
      const dense = exact({ ...inputs, V: identity });
      const kept = changed(
        dense,
        (weight, i, j, h) => weight * at(given, 0, h, Math.floor(i / block), Math.floor(j / block)),
      );
      const mass = (h, i) => sum(count(tokens).map((j) => at(kept, 0, h, i, j)));
      const actual = await weights({ ...inputs, block_mask: given }, { keep: 0, tail: 'drop' });
      assertClose(
        changed(actual, (weight, i, _j, h) => (weight ? weight * mass(h, i) : 0)),
        kept,
        1e-5,
      );
    });

    it('keeps the sink, the window and the dense tokens', async () => {
      const actual = await weights(inputs, { keep: 0, tail: 'drop', sink: 9, window: 3, dense: 8 });
      assert.deepEqual(blocksSeen(actual, 50), [0, 1, 5, 6, 7, 11]);
      assert.deepEqual(blocksSeen(actual, 90), count(12));
    });

    it('keeps the longer of the top-k and top-p prefixes', async () => {
      // Block m has the share 2^(m − 12), nearly.
      const K = changed(inputs.K, (_x, t, c) => (c ? 0 : Math.fround(Math.floor(t / block) * Math.LN2)));
      const call = { Q: changed(inputs.Q, () => 1), K };
      const seen = async (keep, mass) => blocksSeen(await weights(call, { keep, mass, scale: 1, tail: 'drop' }), 0);
      assert.deepEqual(await seen(0.1, 0.3), [10, 11]);
      assert.deepEqual(await seen(0.1, 0.9), [8, 9, 10, 11]);
    });

    it('sorts scattered equal keys together, which makes landmarks exact', async () => {
      const call = { ...inputs, K: moved(inputs.K, (t) => t % 4) };
      assertClose(await sparse(call, { sort: 1, block: 24, tail: 'landmarks' }), exact(call), 1e-5);
      assert.ok(relativeError(await sparse(call, { block: 24, tail: 'landmarks' }), exact(call)) > 0.05);
    });

    it("corrects the landmarks' values to what the mean query would get from the keys", async () => {
      const call = { ...inputs, Q: moved(inputs.Q, (t) => t - (t % block)) };
      assertClose(await sparse(call, { keep: 0 }), exact(call), 1e-5);
      assert.ok(relativeError(await sparse(call, { keep: 0, tail: 'landmarks' }), exact(call)) > 0.1);
    });

    it('gives the mean of V for identical keys', async () => {
      const call = { ...inputs, K: moved(inputs.K, () => 0) };
      assertClose(await sparse(call, { sort: 1 }), exact(call), 1e-5);
    });

    it('keeps NaN in padding from live tokens, and gives padded queries a mix of live values', async () => {
      const spoil = (x) => changed(x, (value, t) => (t < 70 ? value : NaN));
      const V = changed(inputs.V, (_x, _t, c) => c + 1);
      const call = { Q: inputs.Q, K: spoil(inputs.K), V: spoil(V), mask: padding([70], tokens) };
      for (const own of [{ sort: 1 }, causal]) assertClose(await sparse(call, own), V, 1e-5);
    });

    describe('at a causal site', () => {
      it('takes no weight from a later key', async () => {
        for (const tail of ['corrected', 'drop']) {
          const actual = await weights(inputs, { ...causal, tail });
          assert.deepEqual(changed(actual, (weight, i, j) => (j > i ? 0 : weight)).data, [...actual.data]);
        }
      });

      it('is not influenced by later keys and values, or by the queries of later blocks', async () => {
        const other = qkv(seeded(5), { queries: tokens, spread: 3 });
        const from = (first, name) =>
          changed(inputs[name], (x, t, c, h) => (t < first ? x : at(other[name], 0, h, t, c)));
        const [before, after] = [
          await sparse(inputs, causal),
          await sparse({ Q: from(64, 'Q'), K: from(59, 'K'), V: from(59, 'V') }, causal),
        ];
        assertClose(tokensOf(after, 0, 59), tokensOf(before, 0, 59), 0);
      });

      it('finds a lone strong key that its block mean hides', async () => {
        const Q = changed(inputs.Q, (x, _t, c) => (c ? x / 4 : 1));
        const K = changed(inputs.K, (x, t, c) => (c ? x : t === 27 ? 40 : Math.floor(t / block) === 3 ? -8 : 0));
        const onKey = async (select) => at(await weights({ Q, K }, { ...causal, select }), 0, 0, 70, 27);
        assert.ok((await onKey('auto')) > 0.99);
        assert.ok((await onKey('pooled')) < 0.01);
      });

      it('counts blocks from the first live token', async () => {
        const padded = await sparse({ ...inputs, mask: padding([-83], tokens) }, causal);
        assertClose(
          tokensOf(padded, 13, tokens),
          await sparse(
            mapValues(inputs, (x) => tokensOf(x, 13, tokens)),
            causal,
          ),
          1e-5,
        );
      });

      it('is exact for decoding, for a prompt on top of a cache, and for the end of a prompt', async () => {
        const truth = exact(inputs, { causal: 1 });
        for (const first of [95, 40]) {
          assertClose(
            await sparse({ ...inputs, Q: tokensOf(inputs.Q, first, tokens) }, causal),
            tokensOf(truth, first, tokens),
            1e-5,
          );
        }
        const prompt = await sparse(inputs, causal);
        assertClose(tokensOf(prompt, 88, tokens), tokensOf(truth, 88, tokens), 1e-5);
        assert.ok(relativeError(prompt, truth) > 0.05);
      });
    });
  });
}

describe('BlockSparseAttn', () => {
  it('refuses the rectified tail at a causal site, also in a node written by hand', async () => {
    const attributes = { tail: 'rectified' };
    assert.match(BlockSparseAttn.refuse({ causal: true }, attributes), /no causal form/);
    assert.equal(BlockSparseAttn.refuse({ causal: true }, { tail: 'corrected' }), undefined);
    assert.throws(
      () => modelOf(BlockSparseAttn, { inputs, attributes: { ...attributes, causal: 1 } }),
      /no causal form/,
    );
    const { model, feeds } = modelOf(BlockSparseAttn, { inputs, attributes });
    model.graph.nodes[0].attribute.find(({ name }) => name === 'causal').i = 1;
    await assert.rejects(cpu().run(model, feeds), /tail must be corrected, landmarks or drop if causal/);
  });

  it('names a block mask of the wrong type or shape', async () => {
    const run = (mask) =>
      runOn(cpu(), BlockSparseAttn, { inputs: { ...inputs, block_mask: mask }, attributes: { block: 32 } });
    await assert.rejects(run(given), /block_mask must be of rank 4 and broadcastable to \[1, 2, 3, 3\]/);
    await assert.rejects(run({ ...given, type: 'float32' }), /block_mask must be bool/);
  });
});
