import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { CoresetAttn } from '../../../index.js';
import { nystrom, temperature } from '../../../ops/methods/coreset-attn/reference.js';
import { cacheNames } from '../../../ops/methods/coreset-attn/attributes.js';
import { centred, product, scale, transpose } from '../../../ops/shared/reference/algebra.js';
import { at, count, dot, largest, matrixRows, minus, norm, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { identityValues, mapped, tokensOf } from '../../support/tensors.js';
import { padding, qkv } from '../cases/shared.js';
import { exact, modelOf, outputsOn, referenceOf, runOn } from '../harness.js';

const coreset = (inputs, attributes) => runOn(cpu(), CoresetAttn, { inputs, attributes });

async function cacheOf(inputs, attributes) {
  const outputs = await outputsOn(cpu(), CoresetAttn, { inputs, attributes: { ...attributes, compress: 1 } });
  return Object.fromEntries(cacheNames.map((name) => [name, outputs[name.replace('past_', 'present_')]]));
}

/** The paper's pivots and weights W for one bin. With the identity as V, the compressed values are W. */
async function weightsOf({ Q, K }, pivots) {
  const V = identityValues(K.dims[2]);
  const cache = await cacheOf({ Q, K, V }, { bins: 1, pivots, mode: 'paper', scale: 1 });
  const chosen = matrixRows(cache.past_keys).map((key) => matrixRows(K).findIndex((other) => !norm(minus(key, other))));
  const [queries, keys] = [matrixRows(Q), centred(matrixRows(K))];
  const [queryRadius, keyRadius] = [queries, keys].map((rows) => largest(rows.map(norm)));
  const tau = temperature(queryRadius, keyRadius, keys.length);
  return { W: matrixRows(cache.past_values), chosen, queries, keys, queryRadius, tau };
}

describe('CoresetAttn', () => {
  const inputs = qkv(seeded(0), { heads: 1, queries: 40, channels: 4 });
  const small = { bins: 2, pivots: 4 };

  for (const mode of ['moments', 'paper']) {
    it(`is exact when no bin has more distinct keys than pivots, by ${mode}`, async () => {
      const repeated = { ...inputs, K: mapped(inputs.K, (_x, b, h, j, c) => at(inputs.K, b, h, j % 3, c)) };
      assertClose(await coreset(repeated, { ...small, mode }), exact(repeated), 1e-5);
    });

    it(`ignores a vector added to all keys, by ${mode}`, async () => {
      const K = mapped(inputs.K, (x, _b, _h, _j, c) => x + c - 2);
      assertClose(await coreset({ ...inputs, K }, { ...small, mode }), await coreset(inputs, { ...small, mode }), 1e-5);
    });
  }

  it('keeps to the range of the values, and so returns a constant unchanged', async () => {
    const sharp = qkv(seeded(1), { heads: 1, queries: 200, spread: 3 });
    const V = mapped(sharp.V, (x, _b, _h, _j, c) => (c ? Math.sign(x) : 7));
    const [constant, ...others] = transpose(matrixRows(await coreset({ ...sharp, V }, small)));
    assert.ok(constant.every((x) => x === 7) && others.flat().every((x) => Math.abs(x) <= 1));
  });

  it('does not break down in float32 where the kernel is nearly of low rank', async () => {
    const narrow = qkv(seeded(2), { heads: 1, queries: 64, keys: 256, channels: 2 });
    const call = { inputs: narrow, attributes: { bins: 1, pivots: 20, mode: 'paper' } };
    // Residuals down to 1e-4 are divided by, so float32 keeps only two or three digits.
    assertClose(await runOn(cpu(), CoresetAttn, call), referenceOf(CoresetAttn, call), 0.02);
  });

  it('has the temperature of Equation 4', () => {
    assert.equal((temperature(8 / 8, 8, 1024) / Math.sqrt(8)).toFixed(4), '2.1013');
  });

  it('needs no solve for one pivot', async () => {
    const { W, chosen, keys, tau } = await weightsOf(inputs, 1);
    const pivot = keys[chosen[0]];
    keys.forEach((key, l) =>
      assert.ok(Math.abs(W[0][l] / Math.exp(dot(pivot, minus(key, pivot)) / tau ** 2) - 1) < 1e-5),
    );
  });

  it('never raises the sum of the residuals', () => {
    const [points, h] = [matrixRows(inputs.K), (x, y) => Math.exp(dot(x, y) / 4)];
    const totals = count(10).map((rounds) => {
      const { pivots, weights } = nystrom(
        points,
        h,
        count(rounds).map((round) => (round * 0.618) % 1),
      );
      return sum(
        points.map(
          (x, l) =>
            h(x, x) -
            dot(
              weights[l],
              pivots.map((s) => h(points[s], x)),
            ),
        ),
      );
    });
    assert.ok(totals.slice(1).every((total, round) => total < totals[round]));
  });

  it('reproduces its pivots, and keeps the bounds of Lemma 2 and Appendix B', async () => {
    const gentle = qkv(seeded(3), { heads: 1, queries: 40, channels: 2, spread: 0.4 });
    const { W, chosen, queries, keys, queryRadius, tau } = await weightsOf(gentle, 4);
    chosen.forEach((s, j) => W.forEach((row, i) => assert.ok(Math.abs(row[s] - +(i === j)) < 1e-5)));

    const kernel = (rows, heat) => rows.map((x) => keys.map((key) => Math.exp(dot(x, key) / heat)));
    const missed = (full) => full.map((row) => minus(row, product([chosen.map((s) => row[s])], W)[0]));
    const [A, gap] = [kernel(queries, 1), missed(kernel(keys, tau ** 2))];
    const leading = count(50).reduce(
      (x) => product([scale(x, 1 / norm(x))], gap)[0],
      gap[0].map(() => 1),
    );
    const worstRow = largest(missed(A).map(norm));
    assert.ok(worstRow <= Math.exp((tau * queryRadius) ** 2 / 2) * Math.sqrt(norm(leading)));

    const O = await coreset(gentle, { bins: 1, pivots: 4, mode: 'paper', scale: 1 });
    const error = largest(minus([...O.data], exact(gentle, { scale: 1 }).data).map(Math.abs));
    const factor = (3 * worstRow) / (Math.sqrt(keys.length) * Math.min(...A.flat()));
    assert.ok(factor < 2 && error <= largest(gentle.V.data.map(Math.abs)) * factor);
  });

  it('decodes exactly from a cache with room for every key', async () => {
    const all = qkv(seeded(4), { batch: 2, heads: 4, keyHeads: 2, queries: 23 });
    const part = (first, end) => mapValues(all, (x) => tokensOf(x, first, end));
    const cache = await cacheOf(
      { ...part(0, 20), mask: padding([20, -11], 20) },
      { causal: 1, bins: 4, pivots: 4, ends: 2 },
    );
    const whole = exact({ ...all, mask: padding([23, -14], 23) }, { causal: 1 });
    assertClose(await coreset({ ...part(20, 23), ...cache }, { causal: 1 }), tokensOf(whole, 20), 1e-5);
  });

  it('refuses what it cannot honour', async () => {
    const build = (more, attributes) => () => modelOf(CoresetAttn, { inputs: { ...inputs, ...more }, attributes });
    const cache = Object.fromEntries(cacheNames.map((name) => [name, inputs.K]));
    assert.throws(build({}, { causal: 1 }), /only compress=1 and a call with a cache can be causal/);
    assert.throws(build({ past_keys: inputs.K }, {}), /also needs past_values, past_weights, past_range/);
    assert.throws(build(cache, { compress: 1 }), /cannot be compressed again/);
    assert.throws(build({ bias: inputs.K }, { compress: 1 }), /only padding/);
    await assert.rejects(cacheOf({ ...inputs, mask: tensor('bool', [40, 40], () => 1) }, small), /must be key padding/);
    await assert.rejects(cacheOf(qkv(seeded(0), { queries: 20, keyHeads: 1, valueHeads: 2 }), small), /as many heads/);
  });
});
