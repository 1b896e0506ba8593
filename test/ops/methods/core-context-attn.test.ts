import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { CoreContextAttn, FlashAttn } from '../../../index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { identityValues, tokensOf } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { randomState, rotation } from '../cases/timeline.js';
import { outputsOn, referenceOf, runOn } from '../harness.js';
import { assertDecodes } from '../streaming.js';

describe('CoreContextAttn', () => {
  const random = seeded(1);
  const inputs = qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: 30 });
  const attend = (attributes, more) => runOn(cpu(), CoreContextAttn, { inputs: { ...inputs, ...more }, attributes });
  const exact = (attributes, more) =>
    referenceOf(FlashAttn, { inputs: { ...inputs, ...more }, attributes: { causal: 1, ...attributes } });
  const alpha = (value) => ({ alpha: tensor('float32', [1, 1], () => value) });
  const identity = identityValues(30, 2, 2);
  const small = { group_size: 4, window: 6 };

  it('is exact within one group, and with alpha 0 a sliding window', async () => {
    assertClose(await attend({ group_size: 30, window: 30 }), exact(), 1e-5);
    assertClose(await attend({ group_size: 4, window: 29 }, alpha(0)), exact(), 1e-5);
    assertClose(await attend(small, alpha(0)), exact({ left_window: 6 }), 1e-5);
  });

  it('sees strictly earlier tokens with groups of 1 and alpha 1', async () => {
    const mask = tensor('bool', [30, 30], (i, j) => j < i || !i);
    assertClose(await attend({ group_size: 1, window: 6 }, alpha(1)), exact({}, { mask }), 1e-5);
  });

  it('is exact in the joint form with groups of 1, or below window + group tokens', async () => {
    assertClose(await attend({ mode: 'joint', group_size: 1, window: 6 }), exact(), 1e-5);
    assertClose(await attend({ mode: 'joint', group_size: 4, window: 27 }), exact(), 1e-5);
    assert.ok(relativeError(await attend({ mode: 'joint', group_size: 4, window: 26 }), exact()) > 1e-3);
  });

  it('pools by the mean for a zero query, and in the joint form represents each token once', async () => {
    const Q = tensor('float32', inputs.Q.dims, () => 0);
    const expected = tensor('float32', [2, 4, 30, 30], (_b, _h, t, j) => {
      const cores = Math.max(0, Math.floor((t + 1 - 6) / 4));
      return j > t ? 0 : (j < 4 * cores ? 1 / 4 : 1) / (t + 1 - 3 * cores);
    });
    assertClose(await attend({ ...small, mode: 'joint' }, { Q, V: identity }), expected, 1e-5);
  });

  it('returns a constant V for any alpha', async () => {
    const constant = (dims) => tensor('float32', dims, (_b, _h, _j, c) => c - 3);
    const O = await attend(small, { V: constant(inputs.V.dims), alpha: random.floats([4, 8], 2) });
    assertClose(O, constant(O.dims), 1e-5);
  });

  for (const mode of ['paper', 'joint']) {
    it(`${mode}: gives all earlier tokens and no others a weight (Proposition 1), and these sum to 1`, async () => {
      const weights = await attend({ ...small, mode }, { V: identity });
      for (const t of count(30)) {
        const row = count(30).map((j) => at(weights, 1, 3, t, j));
        assert.deepEqual(
          row.map(Math.sign),
          count(30).map((j) => Number(j <= t)),
        );
        assert.ok(Math.abs(sum(row) - 1) < 1e-5);
      }
    });

    it(`${mode}: keeps its outputs when tokens are appended`, async () => {
      const shorter = mapValues(inputs, (x) => tokensOf(x, 0, 19));
      assertClose(await attend({ ...small, mode }, shorter), tokensOf(await attend({ ...small, mode }), 0, 19), 1e-5);
    });

    it(`${mode}: decodes as it prefills`, async () => {
      const mask = tensor('bool', [2, 1, 1, 30], (b, _h, _i, j) => !b || (j > 2 && j % 7 > 0));
      const call = { inputs: { ...inputs, mask, ...rotation(30, 8) }, attributes: { ...small, mode } };
      const empty = randomState(random, inputs, [0, 0], { past: [2, 0], past_core: [4, 0] });
      await assertDecodes(CoreContextAttn, call, empty, [1, 3, 13]);
    });
  }

  it("keeps the paper's 9.375% of 32,768 tokens, and 15 more for the group in which the window starts", async () => {
    const last = qkv(random, { heads: 1, queries: 1, channels: 1 });
    const state = randomState(random, last, [32767], { past: [1, 1039], past_core: [1, 2047] });
    const next = await outputsOn(cpu(), CoreContextAttn, { inputs: { ...last, ...state } });
    assert.equal(next.present_keys.dims[2] + next.present_core_keys.dims[2], 0.09375 * 32768 + 15);
  });

  it('refuses fewer queries than keys, and alpha in the joint form', async () => {
    await assert.rejects(attend(small, { Q: tokensOf(inputs.Q, 29, 30) }), /as many queries as keys/);
    await assert.rejects(attend({ mode: 'joint' }, alpha(1)), /takes no alpha/);
  });
});
