import assert from 'node:assert/strict';
import { SlayAttn } from '../../../index.js';
import { at, count, dot, matrixRows, norm, sum, weightedMean } from '../../../ops/shared/reference/attention.js';
import { gaussLaguerre } from '../../../ops/methods/slay-attn/laguerre.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, assertSameOutputs, relativeError } from '../../support/run.js';
import { identityValues, lastToken } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { outputsOn, runOn } from '../harness.js';
import { inPieces } from '../streaming.js';

const attend = (inputs, attributes = {}) => runOn(cpu(), SlayAttn, { inputs, attributes });
const assertNear = (actual, expected, slack) =>
  assert.ok(Math.abs(actual - expected) <= slack, `${actual} is not ${expected}`);

const C = 2.001;
const yat = (x) => x ** 2 / (C - 2 * x);
const quadrature = (x, nodes) =>
  x ** 2 * sum(gaussLaguerre(nodes).map(({ point, weight }) => (weight / C) * Math.exp((2 * point * x) / C)));

describe("SlayAttn's quadrature", () => {
  it('is the Gauss-Laguerre rule', () => {
    const table = [0.415775, 0.711093, 2.29428, 0.278518, 6.289945, 0.010389];
    gaussLaguerre(3)
      .flatMap(({ point, weight }) => [point, weight])
      .forEach((x, i) => assertNear(x, table[i], 1e-6));
    for (const nodes of [1, 2, 7, 16]) {
      for (let [power, factorial] = [0, 1]; power < 2 * nodes; factorial *= ++power) {
        assertNear(sum(gaussLaguerre(nodes).map(({ point, weight }) => weight * point ** power)) / factorial, 1, 1e-9);
      }
    }
  });

  it('rises to the kernel from below, and with three nodes misses its peak', () => {
    for (const x of [-1, -0.4, 0, 0.5, 0.9, 1]) {
      const rising = [0, ...[1, 2, 3, 8].map((nodes) => quadrature(x, nodes)), yat(x), 1000.001];
      rising.slice(1).forEach((next, i) => assert.ok(next >= rising[i], `at ${x}`));
    }
    assertNear(quadrature(0.5, 16), yat(0.5), 1e-9);
    [0.5, 0.9, 1].forEach((x, i) => assertNear(quadrature(x, 3), [0.249, 2.5117, 4.7076][i], 1e-4));
  });
});

describe('SlayAttn', () => {
  const inputs = qkv(seeded(1), { heads: 4, keyHeads: 2, queries: 40, valueChannels: 5 });

  it('gives the same at once, step by step and for the last bidirectional row', async () => {
    const past_state = tensor('float32', [1, 4, 384, 6], () => 0);
    const call = { inputs: { ...inputs, past_state }, attributes: { causal: 1 } };
    const whole = await outputsOn(cpu(), SlayAttn, call);
    assertSameOutputs(await inPieces(cpu(), SlayAttn, call, [38, 1, 1]), whole, 1e-5);
    assertClose(lastToken(await attend(inputs)), lastToken(whole.O), 1e-5);
  });

  it('ignores the lengths of queries and keys', async () => {
    const stretched = (x) => tensor(x.type, x.dims, (b, h, t, c) => at(x, b, h, t, c) * 2 ** (t - 20));
    assertClose(
      await attend({ ...inputs, Q: stretched(inputs.Q), K: stretched(inputs.K) }),
      await attend(inputs),
      1e-5,
    );
  });

  it('gives no key a negative weight', async () => {
    const V = identityValues(40, 2);
    assert.ok((await attend({ ...inputs, V })).data.every((weight) => weight >= 0));
  });

  /** The mean score of one key over many heads' frequencies. A value of 1 comes back as score / (score + delta). */
  async function meanScore(cosine, attributes) {
    const row = (...channels) => tensor('float32', [1, 64, 1, channels.length], (_b, _h, _t, c) => channels[c]);
    const frequencies = seeded(2).floats([64, attributes.nodes * attributes.features, 2]);
    const own = { Q: row(1, 0), K: row(cosine, Math.sqrt(1 - cosine ** 2)), V: row(1), frequencies };
    const { data } = await attend(own, { ...attributes, delta: 1 });
    return sum(data.map((o) => o / (1 - o))) / data.length;
  }

  it('has the quadrature as its mean score with exact polynomial features', async () => {
    for (const [cosine, nodes] of [
      [0.5, 1],
      [0, 2],
      [-0.8, 2],
    ]) {
      const expected = quadrature(cosine, nodes);
      assertNear(await meanScore(cosine, { anchors: 0, nodes, features: 256 }), expected, 0.15 * expected + 1e-7);
    }
  });

  it('gives orthogonal keys weight with anchors, whose products have the mean 1 + 2x²', async () => {
    const scores = [];
    for (const seed of count(8)) scores.push(await meanScore(0, { anchors: 256, nodes: 1, features: 32, seed }));
    // The 2,048 products and the 2,048 exponentials leave a deviation of 0.04.
    assertNear(sum(scores) / 8, 1 / C, 0.12);
  });

  it("stays far from the exact kernel at the budgets of the paper's Table 6", async () => {
    for (const [tokens, budget] of [
      [128, 8],
      [256, 16],
      [512, 32],
    ]) {
      const own = qkv(seeded(3), { heads: 1, queries: tokens, channels: 16 });
      const [Q, K, V] = [own.Q, own.K, own.V].map((x) => matrixRows(x));
      const weights = (i) => count(i + 1).map((j) => yat(dot(Q[i], K[j]) / norm(Q[i]) / norm(K[j])));
      const exact = {
        dims: own.V.dims,
        data: count(tokens).flatMap((i) => weightedMean(V.slice(0, i + 1), weights(i))),
      };
      const error = relativeError(await attend(own, { nodes: 2, features: budget, anchors: budget, causal: 1 }), exact);
      assert.ok(error > 0.7 && error < 0.9, `${error}`);
    }
  });
});
