import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { InfiniteAttn } from '../../../index.js';
import { moment, product, scale, trace, transpose } from '../../../ops/shared/reference/algebra.js';
import { at, dot, largest, matrixRows, norm, sum, weightedMean } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { fromRows, identityValues, mapped, shifted } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { runOn } from '../harness.js';

const n = 80;
const drawn = qkv(seeded(1), { heads: 1, queries: n });
const inputs = { ...drawn, Q: shifted(drawn.Q, 0.5) };
const cosine = (a, b) => dot(a, b) / (norm(a) * norm(b));
const [Q, K] = [inputs.Q, inputs.K].map((x) => mapped(x, Math.abs));

for (const backend of [portable, cpu()]) {
  describe(`InfiniteAttn on ${backend.name}`, () => {
    const run = (mode, given = {}, gain = 1) =>
      runOn(backend, InfiniteAttn, { inputs: { ...inputs, ...given }, attributes: { mode, gain } });

    it('pure: has weights of Frobenius norm 1, so the output is no larger than V', async () => {
      assert.ok(Math.abs(norm([...(await run('pure', { V: identityValues(n) })).data]) - 1) < 1e-6);
      assert.ok(norm([...(await run('pure')).data]) <= norm(inputs.V.data));
    });

    it('pure: is Q(KᵀV) over √trace(QᵀQ KᵀK) if no score is negative', async () => {
      const [q, k, v] = [Q, K, inputs.V].map((x) => matrixRows(x));
      const factor = trace(product(moment(q), moment(k))) ** -0.5;
      assertClose(
        await run('pure', { Q, K }),
        fromRows(product(q, moment(k, v)).map((row) => scale(row, factor))),
        1e-5,
      );
    });

    it('linear: gives all tokens one convex mix of the values, whatever their order', async () => {
      const [weights, ...others] = matrixRows(await run('linear', { V: identityValues(n) }));
      assert.ok(weights.every((a) => a >= 0) && sum(weights) <= 1 + 1e-6);
      for (const row of others) assert.deepEqual(row, weights);
      const output = await run('linear', {}, 0.7);
      assert.ok(norm(matrixRows(output)[0]) <= 0.7 * largest(matrixRows(inputs.V).map(norm)));
      const reversed = mapValues(inputs, (x) => fromRows(matrixRows(x).toReversed()));
      assertClose(await run('linear', reversed, 0.7), output, 1e-5);
    });

    it('linear: gives γ times the mean value if all queries are equal', async () => {
      const same = tensor('float32', Q.dims, (b, h, _i, c) => at(Q, b, h, 0, c));
      const mean = scale(weightedMean(matrixRows(inputs.V)), 0.7);
      assertClose(await run('linear', { Q: same, K: same }, 0.7), fromRows(Array(n).fill(mean)), 1e-5);
    });

    it('linear: is one power step from the norms if K = Q ≥ 0', async () => {
      const q = matrixRows(Q);
      const [step] = product(product([q.map(norm)], q), transpose(q));
      const [weights] = matrixRows(await run('linear', { Q, K: Q, V: identityValues(n) }));
      assertClose(fromRows([weights]), fromRows([scale(step, 1 / sum(step))]), 1e-5);
    });

    it("linear: nears the leading eigenvector of ReLU(QQᵀ) as the queries' mean grows (Table 5)", async () => {
      const cosines = [];
      for (const mean of [0, 0.25, 0.5]) {
        const x = shifted(seeded(2).floats([1, 1, 197, 12]), mean);
        const matrix = matrixRows(x).map((a, _, all) => all.map((b) => Math.max(dot(a, b), 0)));
        let vector = matrix.map(() => 1);
        for (let step = 0; step < 200; step++) vector = scale(product([vector], matrix)[0], 1 / norm(vector));
        cosines.push(cosine(vector, matrixRows(await run('linear', { Q: x, K: x, V: identityValues(197) }))[0]));
      }
      assert.ok(cosines[0] < 0.85 && cosines[1] > 0.9 && cosines[2] > 0.985, `${cosines}`);
    });

    for (const mode of ['pure', 'linear']) {
      it(`${mode}: ignores the scale of Q and K, is linear in V, and is zero without positive scores`, async () => {
        const [output, other] = [await run(mode), await run(mode, { V: K })];
        assertClose(
          await run(mode, { Q: mapped(inputs.Q, (x) => 3 * x), K: mapped(inputs.K, (x) => x / 2) }),
          output,
          1e-5,
        );
        const mixed = await run(mode, { V: mapped(inputs.V, (x, ...index) => x - 2 * at(K, ...index)) });
        assertClose(
          mixed,
          mapped(output, (x, ...index) => x - 2 * at(other, ...index)),
          1e-5,
        );
        assert.ok((await run(mode, { Q, K: mapped(K, (x) => -x) })).data.every((x) => x === 0));
      });
    }
  });
}
