import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { FlashAttn, StructuredAttn } from '../../../index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { filled, identityValues, mapped, tokensOf } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { bilinear } from '../cases/structured-attn.js';
import { modelOf, referenceOf, runOn } from '../harness.js';

describe('StructuredAttn', () => {
  const inputs = qkv(seeded(1), { queries: 32 });
  const run = (given, set) =>
    runOn(cpu(), StructuredAttn, { inputs: given, attributes: { ranks: '4,2,2', length: 32, causal: 1, ...set } });
  const exact = (given) => referenceOf(FlashAttn, { inputs: given, attributes: { causal: 1 } });
  /** Attention with nothing but these logits. */
  const withLogits = ({ V }, logit) =>
    exact({ Q: filled(V, 0), K: V, V, bias: tensor('float32', [V.dims[1], V.dims[2], V.dims[2]], logit) });

  it('is standard attention with one level, or with blocks that hold all tokens', async () => {
    assertClose(await run(inputs, { ranks: '8' }), exact(inputs), 1e-5);
    assertClose(await run(inputs, { length: 128 }), exact(inputs), 1e-5);
  });

  const blockOfChannel = [32, 32, 32, 32, 16, 16, 8, 8];

  it("sums each level's products under its block mask (Lemma D.1)", async () => {
    const logit = (h, i, j) =>
      sum(blockOfChannel.map((size, c) => ((i ^ j) < size ? at(inputs.Q, 0, h, i, c) * at(inputs.K, 0, h, j, c) : 0)));
    assertClose(await run(inputs, { scale: 1 }), withLogits(inputs, logit), 1e-5);
  });

  it('gives a prefix the same rows, and decodes from keys trimmed to the current blocks', async () => {
    const whole = await run(inputs);
    for (const last of [7, 8, 20]) {
      const prefix = mapValues(inputs, (x) => tokensOf(x, 0, last + 1));
      assertClose(await run(prefix), tokensOf(whole, 0, last + 1), 1e-5);
      const K = mapped(prefix.K, (x, _b, _h, j, c) => ((last ^ j) < blockOfChannel[c] ? x : 0));
      assertClose(await run({ ...prefix, K, Q: tokensOf(prefix.Q, last) }), tokensOf(whole, last, last + 1), 1e-5);
    }
  });

  it('reads as few key channels as the paper counts (§3.4)', async () => {
    for (const [ranks, saving] of [
      ['8,8,8,8,8,8,8,8', '4.02'],
      ['32,8,6,4,4,4,4,2', '1.66'],
    ]) {
      // Each batch entry has one query channel, and keys of ones. The keys that it raises above the rest are read.
      const V = identityValues(128);
      const Q = tensor('float32', [1, 64, 1, 64], (_b, h, _i, c) => h === c);
      const weights = await run(
        { Q, K: tensor('float32', [1, 1, 128, 64], () => 1), V },
        { ranks, length: 128, scale: 1 },
      );
      const read = Array.from(weights.data).filter((weight) => weight > 0.999 / 128).length;
      assert.equal(((64 * 128) / read).toFixed(2), saving);
    }
  });

  const entries = {
    // Eq. 4: a sum of block-diagonal matrices of low rank.
    mlr: ({ left_factor: L, right_factor: R }, h, m, n) =>
      sum(
        [0, 0, 0, 1, 1, 2].map((level, r) => {
          const [size, width] = [12 / 2 ** level, 2 ** level * (3 - level)];
          return Math.floor(m / size) === Math.floor(n / size) ? (at(L, h, m, r) * at(R, h, n, r)) / width : 0;
        }),
      ),
    // Eq. 5
    btt: ({ left_factor: L, right_factor: R }, h, m, n) =>
      sum(
        count(2).map(
          (s) => at(L, h, m % 4, m >> 2, Math.floor(n / 6), s) * at(R, h, Math.floor(n / 6), n % 6, m % 4, s),
        ),
      ) / 12,
  };
  for (const [mode, entry] of Object.entries(entries)) {
    it(`equals the bilinear form of the dense ${mode} matrix`, async () => {
      const given = bilinear(seeded(2), mode);
      const logit = (h, i, j) =>
        sum(
          count(12).flatMap((m) =>
            count(12).map((n) => at(given.Q, 0, 0, i, m) * entry(given, h, m, n) * at(given.K, 0, 0, j, n)),
          ),
        );
      assertClose(await run(given, { mode, ranks: '3,2,1', normalize: 0 }), withLogits(given, logit), 1e-5);
    });
  }

  it('refuses settings that do not fit', async () => {
    assert.throws(() => modelOf(StructuredAttn, { inputs, attributes: { length: 100 } }), /multiple of 128/);
    assert.throws(() => modelOf(StructuredAttn, { inputs, attributes: { mode: 'btt' } }), /needs left_factor/);
    await assert.rejects(run(inputs, { ranks: '4,2' }), /broadcast/);
  });
});
