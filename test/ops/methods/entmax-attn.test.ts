import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { callOperator, EntmaxAttn, FlashAttn, ModelBuilder } from '../../../index.js';
import { count, dot, largest, matrixRows, sum } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { fromRows, identityValues, tokensAmong } from '../../support/tensors.js';
import { withPredictor } from '../cases/entmax-attn.js';
import { qkv } from '../cases/shared.js';
import { referenceOf, runOn } from '../harness.js';

const n = 96;
const inputs = { ...qkv(seeded(1), { heads: 1, queries: n, spread: 1.5 }), V: identityValues(n) };
const [queries, keys] = [matrixRows(inputs.Q), matrixRows(inputs.K)];
const scores = queries.map((q) => keys.map((k) => dot(q, k) / Math.sqrt(8)));

for (const backend of [portable, cpu()]) {
  describe(`EntmaxAttn on ${backend.name}`, () => {
    const run = (attributes, given = {}) => {
      const call = { inputs: { ...inputs, ...given }, attributes: { predictor: 'none', ...attributes } };
      return runOn(backend, EntmaxAttn, withPredictor(seeded(2), call));
    };
    /** With a tiny scale, every pair that is kept gets weight. */
    const kept = async (attributes) => [...(await run({ ...attributes, scale: 1e-9 })).data].map((p) => p > 0);

    it('has one τ a row, within its bounds, and gives nothing to a score 2 below the top', async () => {
      for (const [i, row] of matrixRows(await run({})).entries()) {
        const top = largest(scores[i]);
        const tau = top / 2 - Math.sqrt(largest(row));
        assert.ok(tau >= top / 2 - 1 - 1e-6 && tau <= top / 2 - n ** -0.5);
        assert.ok(Math.abs(sum(row) - 1) < 1e-5);
        assert.ok(row.every((p, j) => Math.abs(p - Math.max(scores[i][j] / 2 - tau, 0) ** 2) < 1e-5));
        assert.ok(row.every((p, j) => p === 0 || scores[i][j] > top - 2));
      }
    });

    it('is sparsemax at α = 2', async () => {
      const sparsemax = (row) => {
        const sorted = row.toSorted((a, b) => b - a);
        const tau = largest(sorted.map((_, k) => (sum(sorted.slice(0, k + 1)) - 1) / (k + 1)));
        return row.map((z) => Math.max(z - tau, 0));
      };
      assertClose(await run({ alpha: 2 }), fromRows(scores.map(sparsemax)), 1e-5);
    });

    it('tends to softmax in step with α − 1', async () => {
      const softmax = referenceOf(FlashAttn, { inputs });
      for (const gap of [0.1, 0.03, 0.01]) assertClose(await run({ alpha: 1 + gap }), softmax, 5 * gap);
      assert.ok(relativeError(await run({}), softmax) > 0.3);
    });

    it('is dense entmax if the kept pairs include its support, and only then (Proposition 1)', async () => {
      // Queries that are their own keys attend nearby, so that a predictor can be both sparse and right.
      const K = tensor('float32', inputs.K.dims, (_b, _h, j, c) =>
        Math.fround((6 * keys[j][c]) / Math.hypot(...keys[j])),
      );
      const near = { Q: K, K };
      const dense = await run({}, near);
      const outcomes = [];
      for (const radius of [0.3, 1, 4, 6]) {
        const settings = { predictor: 'distance', radius };
        const pairs = [...(await run({ ...settings, scale: 1e-9 }, near)).data];
        const covers = pairs.every((p, at) => p > 0 || dense.data[at] === 0);
        assert.equal(relativeError(await run(settings, near), dense) < 1e-6, covers);
        outcomes.push(covers && pairs.includes(0));
      }
      assert.ok(outcomes.includes(true) && !outcomes[0]);
    });

    for (const settings of [
      { predictor: 'distance', radius: Infinity },
      { predictor: 'quantize', bins: 1 },
      { predictor: 'cluster', nearest: 4 },
      { predictor: 'distance', radius: 0.01, window: 2 * n },
      { predictor: 'distance', radius: 0.01, globals: n },
    ]) {
      it(`keeps every pair with ${Object.entries(settings).flat().join(' ')}`, async () => {
        assert.ok((await kept(settings)).every(Boolean));
      });
    }

    it('only adds pairs as the radius, the clusters or the window grow', async () => {
      for (const [predictor, name, sizes] of [
        ['distance', 'radius', [1, 2, 3]],
        ['cluster', 'nearest', [1, 2, 3]],
        ['quantize', 'window', [0, 5, 27]],
      ]) {
        const sets = [];
        for (const size of sizes) sets.push(await kept({ predictor, [name]: size }));
        for (const step of [1, 2]) {
          assert.ok(sets[step - 1].every((was, at) => !was || sets[step][at]));
          assert.notDeepEqual(sets[step], sets[step - 1]);
        }
      }
    });

    it('keeps the diagonal, the window and the global tokens, but no later key', async () => {
      for (const [window, globals] of [
        [0, 0],
        [5, 2],
      ]) {
        const wanted = count(n).flatMap((i) => count(n).map((j) => j <= i && (i - j <= window >> 1 || j < globals)));
        assert.deepEqual(await kept({ predictor: 'distance', radius: 1e-3, causal: 1, window, globals }), wanted);
      }
    });

    it('gives tokens among holes what they would get alone, and decodes as it reads a prompt', async () => {
      const live = count(n).filter((j) => j % 7 > 1);
      const mask = tensor('bool', [1, 1, 1, n], (_b, _h, _i, j) => live.includes(j));
      const alone = mapValues(inputs, (x) => tokensAmong(x, live));
      for (const predictor of ['distance', 'quantize', 'cluster']) {
        const settings = {
          predictor,
          bins: 12,
          nearest: 1,
          window: 6,
          globals: 1,
          causal: Number(predictor !== 'quantize'),
        };
        const whole = await run(settings, { mask });
        assertClose(tokensAmong(whole, live), await run(settings, alone), 1e-5);
        if (!settings.causal) continue;
        assertClose(
          await run(settings, { mask, Q: tokensAmong(inputs.Q, [n - 1]) }),
          tokensAmong(whole, [n - 1]),
          1e-5,
        );
      }
    });
  });
}

describe('EntmaxAttn', () => {
  it('says what a predictor lacks', () => {
    const x = new ModelBuilder().input('x', 'float32', [1, 1, 'n', 4]);
    const call = (settings, more?) => () => callOperator(EntmaxAttn, { Q: x, K: x, V: x, ...more }, settings);
    assert.throws(call({ predictor: 'distance' }), /needs the input "projection"/);
    assert.throws(call({ predictor: 'cluster' }, { projection: x }), /needs the input "centroids"/);
    assert.throws(call({}, { projection: x }), /predictor=none has no input "projection"/);
    assert.throws(call({ predictor: 'quantize', causal: 1 }, { projection: x }), /depend on later tokens/);
  });
});
