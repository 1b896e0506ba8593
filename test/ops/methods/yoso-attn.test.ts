import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { FlashAttn, YosoAttn } from '../../../index.js';
import { count, largest, matrixRows, norm, sum, weightedMean } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { fromRows, identityValues, tokensOf } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { outputsOn, referenceOf, runOn } from '../harness.js';

const n = 48;
const inputs = qkv(seeded(1), { heads: 1, queries: n });

for (const backend of [portable, cpu()]) {
  describe(`YosoAttn on ${backend.name}`, () => {
    const run = (attributes, given = {}) => runOn(backend, YosoAttn, { inputs: { ...inputs, ...given }, attributes });

    /** The weights of keys at these angles from a query. A key along the query has weight 1, and so gives the unit. */
    async function weightsAt(angles, attributes) {
      const K = fromRows([0, ...angles].map((angle) => [Math.cos(angle), Math.sin(angle)]));
      const Q = fromRows([[1, 0]]);
      const [unit, ...others] = (await run(attributes, { Q, K, V: identityValues(angles.length + 1) })).data;
      return others.map((weight) => weight / unit);
    }

    it('counts collisions with mean p = (1 − θ/π)^τ and variance p(1 − p)/m', async () => {
      const [angles, hashes, bits, runs] = [[0, 0.5, Math.PI / 2, Math.PI], 64, 3, []];
      for (const seed of count(30)) runs.push(await weightsAt(angles, { hashes, bits, seed }));
      assert.ok(runs.every((weights) => weights[0] === 1 && weights[3] === 0));
      for (const index of [1, 2]) {
        const p = (1 - angles[index] / Math.PI) ** bits;
        const errors = runs.map((weights) => (weights[index] - p) / Math.sqrt((p * (1 - p)) / hashes));
        const variance = sum(errors.map((x) => x * x)) / runs.length;
        assert.ok(Math.abs(sum(errors)) < 3 * Math.sqrt(runs.length) && variance > 0.4 && variance < 1.8);
      }
    });

    it('tends to its expectation as 1/√m', async () => {
      const expected = await run({ mode: 'expectation', bits: 3 });
      const [few, many] = [await run({ bits: 3, hashes: 32 }), await run({ bits: 3, hashes: 512 })];
      const ratio = relativeError(few, expected) / relativeError(many, expected);
      assert.ok(ratio > 3 && ratio < 5.3, `${ratio}`);
    });

    it('has the weights of Figure 1, which rise with exp(τ(x − 1)) but stay up to 0.27 below it', async () => {
      const cosines = count(199).map((step) => step / 100 - 0.99);
      const weights = await weightsAt(cosines.map(Math.acos), { mode: 'expectation', bits: 8 });
      assert.ok(weights.every((p, at) => Math.abs(p - (1 - Math.acos(cosines[at]) / Math.PI) ** 8) < 1e-5));
      const gap = largest(weights.map((p, at) => Math.exp(8 * (cosines[at] - 1)) - p));
      assert.equal(gap.toFixed(2), '0.27');
    });

    for (const mode of ['sampled', 'expectation']) {
      const settings = { mode, bits: 6, hashes: 3 };

      it(`${mode}: gives the direction of the sum of the values at τ = 0`, async () => {
        const mean = weightedMean(matrixRows(inputs.V));
        assertClose(await run({ mode, bits: 0 }), fromRows(Array(n).fill(mean.map((x) => x / norm(mean)))), 1e-5);
      });

      it(`${mode}: ignores lengths and the order of the keys`, async () => {
        const stretched = (x) => matrixRows(x).map((row, t) => row.map((value) => value * 2 ** ((t % 5) - 2)));
        const Q = fromRows(stretched(inputs.Q));
        const K = fromRows(stretched(inputs.K).toReversed());
        const V = fromRows(
          matrixRows(inputs.V)
            .map((row) => row.map((x) => 3 * x))
            .toReversed(),
        );
        assertClose(await run(settings, { Q, K, V }), await run(settings), 1e-5);
      });

      it(`${mode}: gives rows of length 1 or 0, unlike softmax`, async () => {
        const output = await run({ ...settings, causal: 1 });
        const lengths = new Set(matrixRows(output).map((row) => norm(row).toFixed(5)));
        assert.deepEqual([...lengths].sort(), mode === 'sampled' ? ['0.00000', '1.00000'] : ['1.00000']);
        assert.ok(relativeError(output, referenceOf(FlashAttn, { inputs, attributes: { causal: 1 } })) > 0.3);
      });
    }

    it('decodes through its tables as it reads a whole prompt', async () => {
      const attributes = { causal: 1, hashes: 5, bits: 3 };
      let past_tables = tensor('float32', [1, 1, 5 * 2 ** 3, 8], () => 0);
      const rows = [];
      for (const length of [30, 1, 1, 16]) {
        const part = mapValues(inputs, (x) => tokensOf(x, rows.length, rows.length + length));
        const outputs = await outputsOn(backend, YosoAttn, { inputs: { ...part, past_tables }, attributes });
        past_tables = outputs.present_tables;
        rows.push(...matrixRows(outputs.O));
      }
      assertClose(fromRows(rows), await run(attributes), 1e-5);
    });
  });
}
