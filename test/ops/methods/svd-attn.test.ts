import assert from 'node:assert/strict';
import { factorise, moment, product, scale, transpose } from '../../../ops/shared/reference/algebra.js';
import { at, count, dot, minus, norm } from '../../../ops/shared/reference/attention.js';
import { SVDAttn } from '../../../ops/methods/svd-attn/index.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { fromRows } from '../../support/tensors.js';
import { assertSensible, awkwardInputs, smoothInputs } from '../algebra.js';
import { qkv } from '../cases/shared.js';
import { exact, modelOf, runOn } from '../harness.js';

const noise = (random, rows, columns) => count(rows).map(() => count(columns).map(random.normal));

function orthonormal(rows) {
  return rows.reduce((done, row) => {
    const rest = done.reduce((x, other) => minus(x, scale(other, dot(x, other))), row);
    return [...done, scale(rest, 1 / norm(rest))];
  }, []);
}

/** A matrix built from its SVD, so that no solver is needed to know it. `left` has the singular vectors as rows. */
function withSingularValues(random, sigmas, tokens, channels) {
  const signed = (v) => (Math.max(...v) > -Math.min(...v) ? v : scale(v, -1));
  const left = orthonormal(noise(random, sigmas.length, tokens));
  const right = orthonormal(noise(random, sigmas.length, channels)).map(signed);
  return {
    left,
    rows: moment(
      left,
      right.map((v, i) => scale(v, sigmas[i])),
    ),
  };
}

describe('SVDAttn', () => {
  it('warns of the token form only', () => {
    assert.match(SVDAttn.warn({ mode: 'tokens' }), /changes the function/);
    assert.equal(SVDAttn.warn({ mode: 'channels' }), undefined);
  });

  it('keeps KᵀV when the history has at most the rank (Eq. 10), even if singular values tie', () => {
    const random = seeded(1);
    const { rows: H } = withSingularValues(random, [5, 2, 2, 2], 40, 9);
    const [K, V] = [6, 3].map((width) => product(H, noise(random, 9, width)));
    const basis = product(factorise(moment(H), 5).directions, transpose(H));
    assertClose(fromRows(moment(product(basis, K), product(basis, V))), fromRows(moment(K, V)), 1e-6);
  });

  it('names what is wrong with a history', async () => {
    const inputs = qkv(seeded(1), { heads: 4, queries: 20 });
    const attributes = { mode: 'tokens' };
    assert.throws(() => modelOf(SVDAttn, { inputs: { ...inputs, H: inputs.K } }), /H needs mode=tokens/);
    for (const dims of [
      [1, 4, 19, 8],
      [1, 2, 20, 8],
      [2, 4, 20, 8],
      [20, 8],
    ]) {
      const call = { inputs: { ...inputs, H: seeded(2).floats(dims) }, attributes };
      await assert.rejects(runOn(cpu(), SVDAttn, call), /shape of H must be \[1 or 1, 1 or 4, 20, channels\]/);
    }
  });
});

for (const backend of [portable, cpu()]) {
  describe(`SVDAttn on ${backend.name}`, () => {
    const svd = (inputs, attributes) => runOn(backend, SVDAttn, { inputs, attributes });
    const tokens = { mode: 'tokens', rank: 5 };
    const inputs = qkv(seeded(2), { heads: 1, queries: 90, channels: 12 });

    // Rounding turns a singular vector by about 1e-7 over the relative gap to its neighbour.
    for (const [ratio, tolerance] of [
      [0.7, 1e-5],
      [0.995, 1e-4],
    ]) {
      it(`agrees with a true SVD and the sign rule, when singular values fall by a factor ${ratio}`, async () => {
        const { left, rows } = withSingularValues(
          seeded(3),
          count(10).map((i) => 9 * ratio ** i),
          90,
          20,
        );
        const project = (x) =>
          fromRows(
            product(
              left.slice(0, 5),
              count(90).map((t) => x.data.slice(12 * t, 12 * t + 12)),
            ),
          );
        const expected = exact({ Q: inputs.Q, K: project(inputs.K), V: project(inputs.V) });
        assertClose(await svd({ ...inputs, H: fromRows(rows) }, tokens), expected, tolerance);
      });
    }

    it('does not depend on the order of the history', async () => {
      const [K, V] = [inputs.K, inputs.V].map((x) =>
        tensor('float32', x.dims, (b, h, t, c) => at(x, b, h, (7 * t) % 90, c)),
      );
      assertClose(await svd({ ...inputs, K, V }, tokens), await svd(inputs, tokens), 1e-5);
    });

    it('is another function over tokens, even at full rank', async () => {
      assert.ok(relativeError(await svd(inputs, { ...tokens, rank: 12 }), exact(inputs)) > 1);
    });

    for (const softcap of [0, 2]) {
      it(`is lossless on centred keys of at most the rank, with softcap ${softcap}`, async () => {
        const { rows } = withSingularValues(seeded(4), [20, 9, 9, 1], 90, 12);
        const call = { ...inputs, K: fromRows(rows.map((row) => row.map((x, c) => x + c / 4))) };
        for (const rank of [4, 6]) assertClose(await svd(call, { rank, softcap }), exact(call, { softcap }), 1e-5);
        assert.ok(relativeError(await svd(call, { rank: 2, softcap }), exact(call, { softcap })) > 0.01);
      });
    }

    it("keeps the channels that matter to the logits, not the keys' largest", async () => {
      const Q = tensor('float32', inputs.Q.dims, (b, h, t, c) => (c < 3 ? at(inputs.Q, b, h, t, c) : 0.25));
      const K = tensor('float32', inputs.K.dims, (b, h, t, c) => at(inputs.K, b, h, t, c) * (c < 3 ? 1 : 4));
      const call = { ...inputs, Q, K };
      // Rank 3 leaves out only what no query differs in.
      assertClose(await svd(call, { rank: 3 }), exact(call), 1e-5);
    });

    it('is exact at the rank of the channels, or up to min_tokens, and not beyond', async () => {
      assertClose(await svd(inputs, { rank: 12 }), exact(inputs), 1e-5);
      assertClose(await svd(inputs, { rank: 4, min_tokens: 90 }), exact(inputs), 1e-5);
      assert.ok(relativeError(await svd(inputs, { rank: 4, min_tokens: 89 }), exact(inputs)) > 0.1);
    });

    it('restores the linear effect of the channels that it drops', async () => {
      // Each value channel is a key channel, so without the correction most of the output would be missing.
      const call = smoothInputs(seeded(5));
      assert.ok(relativeError(await svd(call, { rank: 1 }), exact(call)) < 0.15);
    });

    it('stays sensible on keys of low rank and huge logits', async () => {
      for (const [title, call] of Object.entries(awkwardInputs(seeded(6)))) {
        assertSensible(await svd(call, { rank: 4 }), call, title);
        assert.ok((await svd(call, tokens)).data.every(Number.isFinite), title);
      }
    });
  });
}
