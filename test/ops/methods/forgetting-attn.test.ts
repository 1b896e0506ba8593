import assert from 'node:assert/strict';
import { FlashAttn, ForgettingAttn } from '../../../index.js';
import { at, count, largest, matrixRows, minus, norm } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { lastToken } from '../../support/tensors.js';
import { alibi, gates } from '../cases/forgetting-attn.js';
import { padding, qkv } from '../cases/shared.js';
import { referenceOf, runOn } from '../harness.js';
import { DawnBackend, requestAdapter } from '../webgpu-backend.js';

const run = (inputs, attributes, backend = cpu()) => runOn(backend, ForgettingAttn, { inputs, attributes });

/** For each tile of queries, the tiles of keys that it reads: a NaN in a value shows even under a weight of 0. */
async function visits({ Q, K, ...others }, attributes, backend, tile = 64) {
  const [queries, keys] = [Q.dims[2], K.dims[2]];
  const tiles = count(Math.ceil(keys / tile));
  const V = tensor('float32', [1, 1, keys, tiles.length], (_b, _h, j, c) => (j === c * tile ? NaN : 0));
  const O = await run({ ...others, Q, K, V }, attributes, backend);
  return count(Math.ceil(queries / tile)).map((m) => tiles.filter((n) => Number.isNaN(at(O, 0, 0, m * tile, n))));
}

/** The paper's rule, by a scan of every tile's top right corner. */
function expectedVisits({ Q, K, log_gates }, epsilon, tile = 64) {
  const [queries, keys] = [Q.dims[2], K.dims[2]];
  const bound = (largest(matrixRows(Q).map(norm)) * largest(matrixRows(K).map(norm))) / Math.sqrt(Q.dims[3]);
  const threshold = -2 * bound - Math.log(keys) + Math.log(epsilon);
  const decay = (i, j) => log_gates.data.slice(j + 1, i + 1).reduce((a, b) => a + b, 0);
  return count(Math.ceil(queries / tile)).map((m) => {
    const first = keys - queries + m * tile;
    const causal = count(Math.floor(Math.min(first + tile - 1, keys - 1) / tile) + 1);
    return causal.filter((n) => decay(first, n * tile + tile - 1) >= threshold);
  });
}

function gated(keys, rate, queries = keys) {
  const random = seeded(keys);
  const log_gates = gates([1, 1, keys], () => -rate * random.uniform());
  return { ...qkv(random, { heads: 1, queries, keys, channels: 4 }), log_gates };
}

describe('ForgettingAttn', () => {
  it('visits 427 of 2,080 tiles at 4,096 tokens, with scores up to 8 and log f = −0.1', async () => {
    const inputs = { ...gated(4096, 0), log_gates: gates([1, 1, 4096], () => -0.1) };
    const seen = await visits(inputs, { score_bound: 8 });
    assert.equal(seen.flat().length, 427);
    seen.forEach((tiles, m) => assert.equal(tiles[0], Math.max(0, Math.floor((m * 64 - 343) / 64))));
  });

  it("skips the tiles that the paper's rule does, in a prompt and in decoding", async () => {
    for (const queries of [1100, 70, 1]) {
      const inputs = gated(1100, 0.4, queries);
      for (const epsilon of [0.5, 1e-20]) {
        const expected = expectedVisits(inputs, epsilon);
        assert.ok(expected.at(-1)[0] > 0);
        assert.deepEqual(await visits(inputs, { epsilon }), expected);
      }
    }
  });

  it('skips them on WebGPU too', async function () {
    const adapter = await requestAdapter();
    if (typeof adapter === 'string') this.skip();
    const backend = new DawnBackend(await adapter.requestDevice());
    try {
      for (const inputs of [gated(300, 1), gated(900, 0.15, 1)]) {
        const expected = expectedVisits(inputs, 0.01, 32);
        assert.ok(expected.at(-1)[0] > 0);
        assert.deepEqual(await visits(inputs, { epsilon: 0.01 }, backend, 32), expected);
      }
    } finally {
      backend.device.destroy();
    }
  });

  it('skips no more for a smaller epsilon or a larger bound, and never the diagonal', async () => {
    const inputs = gated(700, 0.2);
    const settings = [{ epsilon: 0.9, score_bound: 1e-3 }, { score_bound: 1e-3 }, { score_bound: 10 }, { epsilon: 0 }];
    const totals = [];
    for (const attributes of settings) totals.push((await visits(inputs, attributes)).flat().length);
    assert.ok(
      totals.every((total, index) => total > (totals[index - 1] ?? 0)),
      `${totals}`,
    );
    assert.equal(totals.at(-1), (11 * 12) / 2);
    const instant = { ...inputs, log_gates: gates([1, 1, 700], () => -Infinity) };
    assert.deepEqual(
      await visits(instant),
      count(11).map((m) => [m]),
    );
  });

  it('stays within 2 · epsilon · max‖v‖ where the scores are as bad as they can be', async () => {
    // Old keys score +U and recent ones −U, and the bias is level on both sides of a step.
    const [keys, U, epsilon] = [1280, 3, 0.1];
    const byAge = (old, recent) => tensor('float32', [1, 1, keys, 1], (_b, _h, j) => (j < keys - 64 ? old : recent));
    const errorAt = async (step) => {
      const bias = tensor('float32', [keys], (j) => (j === keys - 1 ? 0 : j < keys - 64 ? -step : -50));
      const inputs = { Q: tensor('float32', [1, 1, 1, 1], () => 1), K: byAge(U, -U), V: byAge(1, -1), bias };
      return norm(minus((await run(inputs, { epsilon })).data, referenceOf(ForgettingAttn, { inputs }).data));
    };
    const margin = 2 * U + Math.log(keys / epsilon);
    const [skipped, kept] = [await errorAt(margin + 0.01), await errorAt(margin - 0.01)];
    assert.ok(skipped > epsilon && skipped <= 2 * epsilon && kept < 1e-5, `${skipped}, ${kept}`);
  });

  it('is causal attention if the gates are 1, and ALiBi if they are constant', async () => {
    const { log_gates, ...inputs } = gated(300, 0);
    const flash = (more) => runOn(cpu(), FlashAttn, { inputs: { ...inputs, ...more }, attributes: { causal: 1 } });
    assert.deepEqual(await run({ ...inputs, log_gates }), await flash());
    assert.equal((await visits({ ...inputs, log_gates })).flat().length, 15);

    const [byGates, byBias] = [{ log_gates: gates([1, 1, 300], () => -0.5) }, { bias: alibi([0.5], 300) }];
    assertClose(await run({ ...inputs, ...byGates }), await flash(byBias), 1e-5);
    assert.deepEqual(await visits({ ...inputs, ...byBias }), await visits({ ...inputs, ...byGates }));
  });

  it('reaches back past padding for the last real key', async () => {
    const seen = await visits({ ...gated(640, 4), mask: padding([250], 640) });
    assert.deepEqual(seen.at(-1), [3]);
  });

  it('gives a decoding step what the prompt gave', async () => {
    const inputs = gated(600, 0.5);
    assertClose(await run({ ...inputs, Q: lastToken(inputs.Q) }), lastToken(await run(inputs)), 1e-5);
  });

  it('refuses gates of another shape or type, and a mask value that they could outweigh', async () => {
    const inputs = gated(5, 1);
    for (const dims of [
      [1, 1, 4],
      [1, 2, 5],
      [2, 1, 5],
      [1, 5],
    ]) {
      await assert.rejects(run({ ...inputs, log_gates: gates(dims, () => 0) }), /log_gates must be \[1, 1, 5\]/);
    }
    await assert.rejects(run({ ...inputs, log_gates: padding([5], 5) }), /float32 or float16, not bool/);
    await assert.rejects(run(inputs, { mask_value: -1e4 }), /mask_value must be −∞/);
  });
});
