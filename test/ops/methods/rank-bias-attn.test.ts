import assert from 'node:assert/strict';
import { FlashAttn, RankBiasAttn } from '../../../index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { filled, identityValues, mapped } from '../../support/tensors.js';
import { networkWeights } from '../cases/rank-bias-attn.js';
import { qkv } from '../cases/shared.js';
import { modelOf, referenceOf, runOn } from '../harness.js';

describe('RankBiasAttn', () => {
  const random = seeded(1);
  const plain = qkv(random, { batch: 2, queries: 36, channels: 6 });
  const inputs = { ...plain, query_factors: random.floats([2, 36, 4]), key_factors: random.floats([2, 36, 4]) };
  const run = (changes, attributes) => runOn(cpu(), RankBiasAttn, { inputs: { ...inputs, ...changes }, attributes });
  const byNetwork = (weights) => ({ query_factors: undefined, key_factors: undefined, ...weights });

  it('equals attention with the dense bias, and plain attention without one', async () => {
    const product = (h, i, j) =>
      sum(count(4).map((r) => at(inputs.query_factors, h, i, r) * at(inputs.key_factors, h, j, r)));
    const bias = tensor('float32', [2, 36, 36], (h, i, j) => product(h, i, j) / 2);
    assertClose(await run(), referenceOf(FlashAttn, { inputs: { ...plain, bias } }), 1e-5);
    assertClose(
      await run({ query_factors: filled(inputs.query_factors, 0) }),
      referenceOf(FlashAttn, { inputs: plain }),
      1e-5,
    );
  });

  /** With Q = 0 and V = I, the output is the weights that the bias alone gives. */
  const weightsOf = (changes, attributes) =>
    run({ ...changes, Q: filled(plain.Q, 0), V: identityValues(36, 2, 2) }, attributes);

  it('gives all windows the same weights when Q is zero', async () => {
    const weights = await weightsOf();
    assertClose(
      mapped(weights, (_, b, h, i, j) => at(weights, 1 - b, h, i, j)),
      weights,
      1e-6,
    );
  });

  it('has a bias of no higher rank than the hidden layer', async () => {
    const hidden = { ...networkWeights(random, 2, 3, 1, 8), hidden_bias: tensor('float32', [1], () => 3) };
    const weights = await weightsOf(byNetwork(hidden), { window: 6, frequencies: 3 });
    const logit = (i, j) => Math.log(at(weights, 0, 0, i, j) / at(weights, 0, 0, i, 0));
    const minors = count(35).map((n) => logit(n, 7) * logit(n + 1, 20) - logit(n, 20) * logit(n + 1, 7));
    assert.ok(Math.abs(logit(0, 7)) > 1e-2 && minors.every((minor) => Math.abs(minor) < 1e-5), `${minors}`);
  });

  it('is unchanged by a shift of all key factors, and by channels of zeros', async () => {
    const expected = await run();
    assertClose(await run({ key_factors: mapped(inputs.key_factors, (x, _h, _j, r) => x + r) }), expected, 1e-5);
    const wide = (x) => tensor('float32', x.dims.with(3, 8), (b, h, t, c) => (c < 6 ? at(x, b, h, t, c) : 0));
    assertClose(
      await run({ Q: wide(plain.Q), K: wide(plain.K), V: wide(plain.V) }, { scale: 6 ** -0.5 }),
      wide(expected),
      1e-5,
    );
  });

  it("has the paper's 14,432 parameters at 6 heads of rank 34, whatever the window", async () => {
    const weights = networkWeights(random, 6, 10, 32, 34);
    assert.equal(sum(Object.values(weights).map(({ data }) => data.length)), 14_432);
    for (const window of [2, 5]) {
      const call = {
        inputs: { ...qkv(random, { heads: 6, queries: window ** 2 }), ...weights },
        attributes: { window },
      };
      assertClose(await runOn(cpu(), RankBiasAttn, call), referenceOf(RankBiasAttn, call), 1e-5);
    }
  });

  it('says which inputs belong together', () => {
    assert.throws(
      () => modelOf(RankBiasAttn, { inputs: { ...inputs, key_factors: undefined } }),
      /either query_factors and/,
    );
    assert.throws(
      () => modelOf(RankBiasAttn, { inputs: { ...plain, ...networkWeights(random, 2, 10, 3, 3) } }),
      /"window"/,
    );
  });
});
