import assert from 'node:assert/strict';
import { DistrAttn, FlashAttn } from '../../../index.js';
import { at, count, norm } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { qkv } from '../cases/shared.js';
import { runOn } from '../harness.js';

const [tokens, channels, block] = [96, 16, 32];
const inputs = qkv(seeded(1), { heads: 1, queries: tokens, channels });
const paper = { order: 'hash', merge: 'first' };

const distr = (changes, attributes) =>
  runOn(cpu(), DistrAttn, { inputs: { ...inputs, ...changes }, attributes: { block, ...attributes } });
const exact = (changes, attributes) => runOn(cpu(), FlashAttn, { inputs: { ...inputs, ...changes }, attributes });
const matrix = (rows, columns, element) =>
  tensor('float32', [1, 1, rows, columns], (_b, _h, t, c) => Math.fround(element(t, c)));
const changed = (x, change) => matrix(x.dims[2], x.dims[3], (t, c) => change(at(x, 0, 0, t, c), t, c));
const rowOf = (x, t) => count(x.dims[3]).map((c) => at(x, 0, 0, t, c));

/** The queries that the kernel in effect uses, read from its weights on unit keys and a key of zeros. */
async function effectiveQueries(Q, attributes) {
  const d = Q.dims[3];
  const [K, V] = [d, d + 1].map((columns) => matrix(Q.dims[2], columns, (t, c) => t === c));
  const O = await distr({ Q, K, V }, { ...attributes, scale: 1 });
  return matrix(Q.dims[2], d, (t, c) => Math.log(at(O, 0, 0, t, c) / at(O, 0, 0, t, d)));
}

describe('DistrAttn', () => {
  for (const [name, form] of Object.entries({ 'the default form': {}, "the paper's form": paper })) {
    describe(name, () => {
      it('is exact with groups of one channel, and not with groups of two', async () => {
        assertClose(await distr({}, { ...form, group_size: 1 }), await exact(), 1e-5);
        assert.ok(relativeError(await distr({}, form), await exact()) > 0.1);
      });

      it('is exact if the columns of each block come in equal pairs', async () => {
        const twin = (t, c) => (Math.floor(t / block) % 2 ? c >> 1 : c % (channels / 2));
        const Q = matrix(tokens, channels, (t, c) => at(inputs.Q, 0, 0, t, twin(t, c)));
        for (const causal of [0, 1])
          assertClose(await distr({ Q }, { ...form, causal }), await exact({ Q }, { causal }), 1e-5);
      });

      it('is exact attention on queries whose channels are equal in pairs', async () => {
        const Q = await effectiveQueries(inputs.Q, form);
        assertClose(await distr({}, form), await exact({ Q }), 1e-5);
        const sorted = rowOf(Q, 40).sort((a, b) => a - b);
        assert.ok(sorted.every((x, c) => Math.abs(x - sorted[c ^ 1]) < 1e-5));
      });

      it('mixes values convexly, and ignores a shift of all keys', async () => {
        const V = matrix(tokens, tokens, (t, c) => t === c);
        const weights = await distr({ V }, form);
        assert.ok(weights.data.every((weight) => weight > 0));
        assertClose(
          await distr({ V: changed(inputs.V, () => 1) }, form),
          changed(inputs.V, () => 1),
          1e-6,
        );
        assertClose(await distr({ V, K: changed(inputs.K, (x, _t, c) => x + c / 4) }, form), weights, 1e-5);
      });

      it('leaves the other blocks untouched when the queries of one change', async () => {
        const Q = changed(inputs.Q, (x, t, c) => (t === 40 ? c : x));
        const [before, after] = [await distr({}, form), await distr({ Q }, form)];
        const moved = count(tokens).filter((t) => `${rowOf(before, t)}` !== `${rowOf(after, t)}`);
        assert.deepEqual(
          moved,
          count(block).map((t) => block + t),
        );
      });
    });
  }

  it('merges a column with ten times itself, as the hash is blind to size', async () => {
    const Q = matrix(tokens, 4, (t, c) => (at(inputs.Q, 0, 0, t, c % 2) * (c < 2 ? 1 : 10)) / 20);
    assertClose(
      await effectiveQueries(Q, paper),
      matrix(tokens, 4, (t, c) => at(Q, 0, 0, t, c % 2)),
      1e-4,
    );
  });

  it('takes no weight from later keys when causal, and is exact in decoding', async () => {
    const weights = await distr({ V: matrix(tokens, tokens, (t, c) => t === c) }, { causal: 1 });
    assert.ok(count(tokens).every((t) => norm(rowOf(weights, t).slice(t + 1)) === 0));
    const Q = seeded(2).floats([1, 1, 1, channels]);
    for (const causal of [0, 1]) assert.deepEqual(await distr({ Q }, { causal }), await exact({ Q }, { causal }));
  });

  it("has the errors in the scores that its page gives beside the paper's Table 4", async () => {
    const random = seeded(3);
    const [Q, K] = [128, 64].map((rows) => matrix(rows, 64, random.uniform));
    const errors = [];
    for (const form of [paper, { ...paper, merge: 'mean' }, {}]) {
      const merged = await effectiveQueries(Q, { ...form, block: 2 });
      const score = (x, i, j) => rowOf(x, i).reduce((total, q, c) => total + q * at(K, 0, 0, j, c), 0);
      const each = count(128).flatMap((i) => count(16).map((j) => Math.abs(score(merged, i, j) / score(Q, i, j) - 1)));
      errors.push(Math.round((1000 * each.reduce((a, b) => a + b)) / each.length) / 10);
    }
    assert.deepEqual(errors, [5.2, 1.9, 1.6]);
  });
});
