import assert from 'node:assert/strict';
import { FlashAttn, PerformerAttn } from '../../../index.js';
import { orthogonalRows, seededPhases, seededProjection } from '../../../ops/methods/performer-attn/draws.js';
import { Draws } from '../../../ops/shared/random.js';
import { at, count, dot, matrixRows, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, assertSameOutputs, relativeError, runEach } from '../../support/run.js';
import { identityValues, lastToken } from '../../support/tensors.js';
import { emptyState } from '../cases/performer-attn.js';
import { qkv } from '../cases/shared.js';
import { modelOf, outputsOn, runOn } from '../harness.js';
import { inPieces } from '../streaming.js';

const attend = (inputs, attributes) => runOn(cpu(), PerformerAttn, { inputs, attributes });
const mean = (xs) => sum(xs) / xs.length;
const matrix = (rows) => ({ type: 'float32', dims: [rows.length, rows[0].length], data: rows.flat() });
const independentRows = (draws, rows, channels) => matrixRows(draws.tensor('normal', [rows, channels]));

describe('PerformerAttn', () => {
  const inputs = qkv(seeded(1), { heads: 4, keyHeads: 2, queries: 40, valueChannels: 5, spread: 0.4 });

  for (const mode of ['relu', 'cosine', 'positive']) {
    const attributes = { mode, features: 64, causal: 1 };

    it(`gives the same at once, step by step and for the last bidirectional row, with ${mode} features`, async () => {
      const call = { inputs: { ...inputs, ...emptyState(inputs, 64) }, attributes };
      const whole = await outputsOn(cpu(), PerformerAttn, call);
      assertSameOutputs(await inPieces(cpu(), PerformerAttn, call, [38, 1, 1]), whole, 1e-5);
      assertClose(lastToken(await attend(inputs, { ...attributes, causal: 0 })), lastToken(whole.O), 1e-5);
    });

    it(`preserves constant values, with ${mode} features`, async () => {
      const V = tensor('float32', inputs.V.dims, () => 3);
      for (const x of (await attend({ ...inputs, V }, attributes)).data) assert.ok(Math.abs(x - 3) < 1e-4);
    });
  }

  it('mixes values convexly, except with cosine features', async () => {
    const V = identityValues(40);
    const oneHot = { ...qkv(seeded(2), { heads: 1, queries: 40, channels: 64 }), V };
    for (const mode of ['relu', 'cosine', 'positive']) {
      const weights = (await attend(oneHot, { mode, features: 32 })).data;
      assert.equal(Math.min(...weights) < 0, mode === 'cosine');
    }
  });

  it('has features whose products estimate exp(x · y) without bias, and with the variance of the theory', async () => {
    const [x, y] = [
      [0.3, -0.2, 0.1, 0.4],
      [0.1, 0.3, -0.3, 0.2],
    ];
    const [features, draws] = [4096, new Draws(3)];
    const squaredLength = (sign) => sum(x.map((a, c) => (a + sign * y[c]) ** 2));
    const [target, B] = [Math.exp(dot(x, y)), Math.exp(-squaredLength(-1) / 2)];
    const relativeVariance = { cosine: (1 - B ** 2 + B ** 4 / 2) / B ** 2, positive: Math.expm1(squaredLength(1)) };

    // After one key, the state holds that key's features.
    const K = { type: 'float32', dims: [1, 2, 1, 4], data: [...x, ...y] };
    for (const [mode, factor] of Object.entries({ cosine: 2, positive: 1 })) {
      for (const rows of [independentRows, orthogonalRows]) {
        const own = { Q: K, K, V: K, projection: matrix(rows(draws, features, 4)) };
        const { present_state: state, present_shift: shift } = await outputsOn(cpu(), PerformerAttn, {
          inputs: { ...own, ...emptyState(own, features) },
          attributes: { mode, features, causal: 1, scale: 1 },
        });
        const phi = (h, f) => at(state, 0, h, f, 4) * Math.exp(shift.data[h]);
        const errors = count(features).map((f) => (factor * phi(0, f) * phi(1, f)) / target - 1);
        assert.ok(Math.abs(mean(errors)) < 4 * Math.sqrt(relativeVariance[mode] / features), mode);
        assert.ok(Math.abs(mean(errors.map((e) => e * e)) / relativeVariance[mode] - 1) < 0.25, mode);
      }
    }
  });

  it('draws a projection whose rows are orthogonal in blocks, and differ in length', () => {
    const rows = matrixRows(seededProjection(128, 0));
    for (const channels of [64, 128]) {
      const block = rows.slice(64).map((row) => row.slice(0, channels));
      block.forEach((a, i) => block.slice(0, i).forEach((b) => assert.ok(Math.abs(dot(a, b)) < 1e-4)));
      const squares = block.map((row) => dot(row, row) / channels);
      assert.ok(Math.abs(mean(squares) - 1) < 0.1 && Math.max(...squares) > 1.1);
    }
  });

  it("approaches the softmax as 1/√features, and closer with orthogonal rows, as in the paper's Figure 2", async () => {
    const small = qkv(seeded(4), { heads: 1, queries: 256, channels: 16, spread: 0.5 });
    const exact = await runOn(cpu(), FlashAttn, { inputs: small });
    const error = async (mode, features, rows) => {
      const feeds = count(10).map((seed) => {
        const draws = new Draws(seed);
        const projection = matrix(rows(draws, features, 16));
        return { ...small, projection, ...(mode === 'cosine' && { phases: seededPhases(features, seed) }) };
      });
      const { model } = modelOf(PerformerAttn, { inputs: feeds[0], attributes: { mode, features } });
      return mean((await runEach(model, feeds)).map(({ O }) => relativeError(O, exact)));
    };
    const errors = {};
    for (const mode of ['relu', 'cosine', 'positive']) {
      errors[mode] = [await error(mode, 64, orthogonalRows), await error(mode, 1024, orthogonalRows)];
    }
    const independent = await error('cosine', 64, independentRows);
    for (const [few, many] of [errors.cosine, errors.positive]) assert.ok(few / many > 3 && few / many < 6);
    assert.ok(errors.relu[1] > errors.relu[0] / 2, 'ReLU features level off at their bias');
    assert.ok(errors.cosine[0] < independent);
  });

  it('rejects what it cannot honour', async () => {
    await assert.rejects(attend(inputs, { mode: 'cosine', features: 0 }), /features=0 needs mode=relu/);
    await assert.rejects(attend({ ...inputs, ...emptyState(inputs, 4) }, { features: 4 }), /state needs causal=1/);
    const mask = tensor('bool', [40, 40], () => true);
    for (const causal of [0, 1])
      await assert.rejects(attend({ ...inputs, mask }, { features: 4, causal }), /(mask must be|shape of mask)/);
  });
});
