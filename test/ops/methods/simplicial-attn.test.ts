import assert from 'node:assert/strict';
import { mapValues } from '../../../common/records.js';
import { FlashAttn, SimplicialAttn } from '../../../index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { filled, mapped, tokensOf } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { withSecond } from '../cases/simplicial-attn.js';
import { referenceOf, runOn } from '../harness.js';

describe('SimplicialAttn', () => {
  const random = seeded(1);
  const inputs = withSecond(random, qkv(random, { queries: 40, channels: 6 }));
  const { Q, K, V, K2, V2 } = inputs;
  const run = (changes, set) =>
    runOn(cpu(), SimplicialAttn, {
      inputs: { ...inputs, ...changes },
      attributes: { window: 9, second_window: 5, ...set },
    });
  const windowed = (query) =>
    referenceOf(FlashAttn, { inputs: { Q: query, K, V }, attributes: { causal: 1, left_window: 8 } });
  const times = (x, y) => mapped(x, (element, ...index) => element * at(y, ...index));

  it('is windowed attention when the second keys and values are ones', async () => {
    assertClose(await run({ K2: filled(K2, 1), V2: filled(V2, 1) }), windowed(Q), 1e-5);
  });

  it('multiplies by the own token when a window is 1', async () => {
    assertClose(await run({}, { second_window: 1 }), times(windowed(times(Q, K2)), V2), 1e-5);
    for (const mode of ['trilinear', 'determinant']) {
      assertClose(await run({}, { mode, window: 1, second_window: 1 }), times(V, V2), 1e-6);
    }
  });

  it('multiplies the means of the two windows when Q is zero, and is bounded by the values', async () => {
    const mean = (x, size) =>
      mapped(
        x,
        (_, b, h, i, c) =>
          sum(count(Math.min(size, i + 1)).map((lag) => at(x, b, h, i - lag, c))) / Math.min(size, i + 1),
      );
    assertClose(await run({ Q: filled(Q, 0) }), times(mean(V, 9), mean(V2, 5)), 1e-5);
    const largest = (x) => Math.max(...x.data.map(Math.abs));
    assert.ok(largest(await run()) <= largest(V) * largest(V2));
  });

  it('decodes from a cache of one window as it reads a prompt', async () => {
    const cached = mapValues(inputs, (x) => tokensOf(x, 31));
    assertClose(await run({ ...cached, Q: tokensOf(Q, 39) }), tokensOf(await run(), 39), 1e-5);
  });

  it('is symmetric in its two keys, but for the sign of a determinant', async () => {
    const [swapped, windows] = [
      { K: K2, V: V2, K2: K, V2: V },
      { window: 5, second_window: 9 },
    ];
    assertClose(await run(swapped, windows), await run(), 1e-5);
    const mode = 'determinant';
    assertClose(
      await run({ ...swapped, Q: mapped(Q, (x) => -x) }, { ...windows, mode }),
      await run({}, { mode }),
      1e-5,
    );
  });

  it('is unchanged by a rotation in the determinant form only', async () => {
    const rotation = [
      [2, -1, 2],
      [2, 2, -1],
      [-1, 2, 2],
    ];
    const rotate = (x) =>
      mapped(x, (_, b, h, t, c) => sum(rotation[c % 3].map((r, n) => (r / 3) * at(x, b, h, t, c - (c % 3) + n))));
    const rotated = mapValues({ Q, K, K2 }, rotate);
    assertClose(await run(rotated, { mode: 'determinant' }), await run({}, { mode: 'determinant' }), 1e-5);
    assert.ok(relativeError(await run(rotated), await run()) > 0.1);
  });

  it('weighs pairs by the cosine of the sum of three angles, under the embedding of appendix A', async () => {
    const [n, modulus, gain] = [8, 7, 3];
    const angles = count(n).map(() => (2 * Math.PI * random.integer(0, modulus - 1)) / modulus);
    const embed = (row) =>
      tensor('float32', [1, 1, n, 6], (_b, _h, t, c) => Math.fround(row(Math.cos(angles[t]), Math.sin(angles[t]))[c]));
    const oneHot = (part) => tensor('float32', [1, 1, n, n * n], (_b, _h, t, c) => t === part(c));
    const [first, second] = [(c) => Math.floor(c / n), (c) => c % n];
    const weights = await run(
      {
        Q: embed((cos, sin) => [gain * cos, gain * sin, 0, -gain * sin, gain * cos, 0]),
        K: embed((cos, sin) => [sin, cos, 0, -sin, -cos, 0]),
        K2: embed((cos, sin) => [0, 0, cos, 0, 0, -sin]),
        V: oneHot(first),
        V2: oneHot(second),
      },
      { mode: 'determinant', scale: 1, window: n, second_window: n },
    );
    const expected = count(n * n).map((c) =>
      Math.exp(gain * Math.cos(angles[n - 1] + angles[first(c)] + angles[second(c)])),
    );
    assertClose(
      tokensOf(weights, n - 1),
      { dims: [1, 1, 1, n * n], data: expected.map((x) => x / sum(expected)) },
      1e-5,
    );
  });

  it('fails on a mask that is more than key padding', async () => {
    await assert.rejects(run({ mask: tensor('bool', [40, 40], (i, j) => j <= i) }), /mask must be key padding/);
  });
});
