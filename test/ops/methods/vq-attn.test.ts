// The properties that the paper proves, and what the codebook and the state promise.
import assert from 'node:assert/strict';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { callOperator, FlashAttn, ModelBuilder } from '../../../index.js';
import { at, count, largest } from '../../../ops/shared/reference/attention.js';
import { fitCodebook } from '../../../ops/methods/vq-attn/fit.js';
import { VQAttn } from '../../../ops/methods/vq-attn/index.js';
import { cpu, portable } from '../../support/backends.js';
import { assertCheckerAccepts, python } from '../../support/checker.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { identityValues, tokensAmong } from '../../support/tensors.js';
import { qkv } from '../cases/shared.js';
import { stateFor } from '../cases/vq-attn.js';
import { modelOf, outputsOn, referenceOf, runOn } from '../harness.js';

const [tokens, codes] = [61, 7];
const random = seeded(1);
const plain = qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: tokens });
const codebook = random.floats([2, codes, 8]);
const inputs = { ...plain, codebook };

const exact = (given, causal = 0) => referenceOf(FlashAttn, { inputs: given, attributes: { causal } });

const quantised = tensor('float32', plain.K.dims, (b, h, j, c) => {
  const distances = count(codes).map((s) =>
    Math.hypot(...count(8).map((d) => at(plain.K, b, h, j, d) - at(codebook, h, s, d))),
  );
  return at(codebook, h, distances.indexOf(Math.min(...distances)), c);
});

for (const backend of [portable, cpu()]) {
  describe(`VQAttn on ${backend.name}`, () => {
    const vq = (given, attributes) => runOn(backend, VQAttn, { inputs: given, attributes: { codes, ...attributes } });

    it('equals dense attention over the quantised keys (Theorem 3.5), with however few', async () => {
      assertClose(await vq(inputs, { quantize: 1 }), exact({ ...plain, K: quantised }), 1e-5);
      const [K, V, few] = [plain.K, plain.V, quantised].map((x) => tokensAmong(x, [0, 1, 2]));
      assertClose(await vq({ ...inputs, K, V }, { quantize: 1 }), exact({ ...plain, K: few, V }), 1e-5);
    });

    it('does so when causal, for any block, and with a local bias (Theorem 3.7)', async () => {
      for (const block of [1, 4, 13, tokens, 100]) {
        const settings = { quantize: 1, causal: 1, block };
        assertClose(await vq(inputs, settings), exact({ ...plain, K: quantised }, 1), 1e-5);
        const local_bias = seeded(block).floats([1, 4, tokens, block + 1]);
        const bias = tensor('float32', [1, 4, tokens, tokens], (b, h, i, j) =>
          j <= i && i - j <= block ? at(local_bias, b, h, i, i - j) : 0,
        );
        assertClose(await vq({ ...inputs, local_bias }, settings), exact({ ...plain, K: quantised, bias }, 1), 1e-5);
      }
    });

    it('equals dense attention when every key is a codeword', async () => {
      for (const causal of [0, 1]) {
        const actual = await vq({ ...inputs, K: quantised }, { causal, block: 4 });
        assertClose(actual, exact({ ...plain, K: quantised }, causal), 1e-5);
      }
    });

    it('is exact within two blocks, up to min_tokens and on a cache, and not otherwise', async () => {
      const [truth, settings] = [exact(plain, 1), { causal: 1, block: 8 }];
      const approximate = await vq(inputs, { ...settings, min_tokens: tokens - 1 });
      assertClose(tokensAmong(approximate, count(16)), tokensAmong(truth, count(16)), 1e-5);
      assert.ok(relativeError(approximate, truth) > 0.1);
      assertClose(await vq(inputs, { ...settings, min_tokens: tokens }), truth, 1e-5);
      for (const last of [[60], [58, 59, 60]]) {
        assertClose(await vq({ ...inputs, Q: tokensAmong(plain.Q, last) }, settings), tokensAmong(truth, last), 1e-5);
      }
    });

    it('takes no weight from a later key, nor lets one change an output', async () => {
      const V = identityValues(tokens, 2, 2);
      const mask = tensor('bool', [2, 1, 1, tokens], (b, _h, _i, j) => b === 0 || (j > 4 && j % 7 !== 0 && j < 55));
      const K = tensor('float32', plain.K.dims, (b, h, j, c) => at(plain.K, b, h, j, c) * (j < 37 ? 1 : -3));
      for (const quantize of [0, 1]) {
        const settings = { causal: 1, block: 5, quantize };
        const weights = await vq({ ...inputs, V, mask }, settings);
        const leaks = tensor(
          'float32',
          weights.dims,
          (b, h, i, j) => (j > i || !at(mask, b, 0, 0, j)) && at(weights, b, h, i, j) !== 0,
        );
        assert.equal(largest(leaks.data), 0);
        assert.deepEqual(
          tokensAmong(await vq({ ...inputs, K, V, mask }, settings), count(37)),
          tokensAmong(weights, count(37)),
        );
      }
    });

    it('counts blocks over live tokens, and ignores what padding holds', async () => {
      const live = count(tokens).filter((j) => j > 2 && j % 5 !== 0);
      const mask = tensor('bool', [1, 1, 1, tokens], (_b, _h, _i, j) => live.includes(j));
      const [K, V] = [plain.K, plain.V].map((x) =>
        tensor('float32', x.dims, (b, h, j, c) => (live.includes(j) ? at(x, b, h, j, c) : NaN)),
      );
      const alone = { Q: tokensAmong(plain.Q, live), K: tokensAmong(K, live), V: tokensAmong(V, live), codebook };
      for (const settings of [{}, { causal: 1, block: 4 }, { causal: 1, block: 4, quantize: 1 }]) {
        const padded = await vq({ ...inputs, K, V, mask }, settings);
        assertClose(tokensAmong(padded, live), await vq(alone, settings), 1e-5);
        assert.ok(padded.data.every(Number.isFinite));
      }
    });

    for (const [title, sizes] of Object.entries({
      'token by token': Array(13).fill(1),
      'in any chunks': [3, 1, 0, 17, 4, 7, 29],
    })) {
      it(`decodes ${title} as in one pass, in a state of constant size`, async () => {
        const local_bias = seeded(2).floats([1, 4, 1, 5]);
        for (const quantize of [0, 1]) {
          const attributes = { codes, causal: 1, block: 4, quantize };
          const whole = await vq({ ...inputs, local_bias }, attributes);
          let [state, done] = [stateFor(plain, attributes, [0, 0]), 0];
          for (const size of sizes) {
            const chunk = count(size).map((t) => done + t);
            const [Q, K, V] = [plain.Q, plain.K, plain.V].map((x) => tokensAmong(x, chunk));
            const outputs = await outputsOn(backend, VQAttn, {
              inputs: { Q, K, V, codebook, local_bias, ...state },
              attributes,
            });
            assertClose(outputs.O, tokensAmong(whole, chunk), 1e-5);
            for (const { input, output } of VQAttn.state.tensors)
              assert.deepEqual(outputs[output].dims, state[input].dims);
            state = Object.fromEntries(VQAttn.state.tensors.map(({ input, output }) => [input, outputs[output]]));
            done += size;
          }
        }
      });
    }

    it('returns a constant V unchanged, also to padding at the end', async () => {
      const V = tensor('float32', plain.V.dims, (_b, _h, _j, c) => c - 3);
      const mask = tensor('bool', [1, 1, 1, tokens], (_b, _h, _i, j) => j < 30);
      for (const causal of [0, 1]) {
        const expected = tensor('float32', plain.Q.dims, (_b, _h, _j, c) => c - 3);
        assertClose(await vq({ ...inputs, V, mask }, { causal, block: 4 }), expected, 1e-6);
      }
    });

    it('fails on a codebook of another shape', async () => {
      await assert.rejects(vq({ ...plain, codebook: seeded(0).floats([1, codes, 8]) }));
    });
  });
}

describe('VQAttn in a model', () => {
  it("passes ONNX's checker in each form", async function () {
    if (!python) this.skip();
    const folder = await mkdtemp(join(tmpdir(), 'attnpack-'));
    const causal = { codes, causal: 1, block: 4 };
    const streaming = { ...inputs, ...stateFor(plain, causal, [0, 0]), local_bias: seeded(0).floats([1, 1, 1, 3]) };
    const calls = [
      { inputs, attributes: { codes } },
      { inputs, attributes: causal },
      { inputs: streaming, attributes: causal },
    ].flatMap((call) => [11, 23].map((opset) => ({ ...call, opset })));
    try {
      const paths = calls.map((_, index) => join(folder, `${index}.onnx`));
      await Promise.all(calls.map((call, index) => writeFile(paths[index], modelOf(VQAttn, call).model.encode())));
      assertCheckerAccepts(paths);
    } finally {
      await rm(folder, { recursive: true });
    }
  });
});

describe('VQAttn, given wrong inputs', () => {
  const build = (more, settings) => {
    const b = new ModelBuilder();
    const [x, codebook] = [b.input('x', 'float32', [1, 2, 'n', 8]), b.weight('codebook', inputs.codebook)];
    callOperator(VQAttn, { Q: x, K: x, V: x, codebook, ...more(x) }, { codes, ...settings });
  };

  it('says what it needs when the node is made', () => {
    assert.throws(() => build(() => ({ codebook: undefined })), /needs the input "codebook".*--data/);
    assert.throws(() => build(() => ({}), { codes: 9 }), /codes = 9, channels\], but is \[2, 7, 8\]/);
    assert.throws(() => build((x) => ({ past_keys: x })), /state needs "past_values"/);
    assert.throws(() => build((x) => ({ local_bias: x })), /need causal=1/);
    assert.throws(() => build((x) => ({ local_bias: x, bias: x }), { causal: 1 }), /mark padding with mask/);
  });

  it('says so in the kernel too', async () => {
    const attributes = { codes, causal: 1, block: 4 };
    const state = stateFor(plain, attributes, [0, 0]);
    for (const [wrong, message] of [
      [
        { codebook: seeded(0).floats([2, 7, 9]) },
        /codebook must be \[key heads, codes, channels\] = \[2, 7, 8\], but is \[2, 7, 9\]/,
      ],
      [{ metric: codebook }, /metric must be .* = \[2, 8, 8\]/],
      [{ local_bias: seeded(0).floats([1, 3, 1, 4]) }, /local_bias must be \[batch or 1, heads or 1/],
      [stateFor(plain, { codes, block: 5 }, [0, 0]), /past_keys must be .* = \[2, 2, 15, 8\]/],
      [{ ...state, Q: tokensAmong(plain.Q, [0]) }, /Q and K must be the same tokens/],
      [{ ...state, mask: tensor('bool', [tokens, tokens], () => 1) }, /mask must be \[batch, 1, 1, keys\]/],
    ]) {
      await assert.rejects(runOn(cpu(), VQAttn, { inputs: { ...inputs, ...wrong }, attributes }), message);
    }
    const { model, feeds } = modelOf(VQAttn, { inputs, attributes });
    model.graph.nodes[0].input.length = 3;
    await assert.rejects(cpu().run(model, feeds), /input codebook must be .* but is missing/);
  });
});

describe('fitCodebook', () => {
  const Q = seeded(5).floats([1, 200, 4]);
  const rowsOf = ({ dims, data }) => count(data.length / dims.at(-1)).map((r) => [...data.slice(r * 4, r * 4 + 4)]);
  const gap = (codewords, point) =>
    Math.min(...rowsOf(codewords).map((row) => Math.hypot(...row.map((x, c) => x - point[c]))));

  it('finds separate clumps under a large offset, the same way each time', () => {
    const noise = seeded(6);
    const K = tensor('float32', [1, 3000, 4], (_h, j, c) => 1000 + (j % 4 === c) + 0.01 * noise.normal());
    const fitted = fitCodebook({ Q, K }, 4);
    for (const clump of count(4))
      assert.ok(
        gap(
          fitted.codebook,
          count(4).map((c) => 1000 + (c === clump)),
        ) < 0.01,
      );
    assert.deepEqual(fitCodebook({ Q, K }, 4), fitted);
  });

  it('gives one key that draws the attention a code of its own', () => {
    const [noise, sink] = [seeded(7), [4, 0, 0, 0]];
    const K = tensor('float32', [1, 3000, 4], (_h, j, c) => (j ? (c ? noise.normal() : 0) : sink[c]));
    const drawn = tensor('float32', Q.dims, (h, i, c) => (c ? at(Q, h, i, c) / 2 : 2));
    assert.ok(gap(fitCodebook({ Q: drawn, K }, 8).codebook, sink) < 1e-3);
  });

  it('makes every key a codeword when there are fewer keys than codes', () => {
    const K = seeded(8).floats([1, 5, 4]);
    const { codebook } = fitCodebook({ Q, K }, 16);
    assert.deepEqual(codebook.dims, [1, 16, 4]);
    for (const key of rowsOf(K)) assert.ok(gap(codebook, key) < 1e-6);
  });

  it('stays finite on zeros, passes over tokens that are not finite, and needs at least one', () => {
    const zeros = tensor('float32', [1, 9, 4], (_h, j) => (j === 3 ? NaN : 0));
    for (const { data } of Object.values(fitCodebook({ Q: zeros, K: zeros }, 3)))
      assert.ok(data.every(Number.isFinite));
    assert.throws(() => fitCodebook({ Q, K: seeded(0).floats([1, 0, 4]) }, 3), /no finite tokens/);
  });
});
