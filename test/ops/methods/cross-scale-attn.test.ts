import assert from 'node:assert/strict';
import { CrossScaleAttn, ModelBuilder, rewrite } from '../../../index.js';
import { resolveAttributes } from '../../../ops/core/attributes.js';
import { activeTiles } from '../../../ops/methods/cross-scale-attn/body.js';
import { sparseScales } from '../../../ops/methods/cross-scale-attn/schedule.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { identityValues } from '../../support/tensors.js';
import { carrying, small, someState, tokensAt } from '../cases/cross-scale-attn.js';
import { qkv } from '../cases/shared.js';
import { exact, outputsOn, referenceOf, runOn } from '../harness.js';

function lastTiles(settings) {
  const values = resolveAttributes('CrossScaleAttn', CrossScaleAttn.attributes, settings);
  return activeTiles(sparseScales(values).at(-1), values);
}

describe('CrossScaleAttn with CSLA', () => {
  const inputs = tokensAt(seeded(1), 6);
  const attend = (attributes) => runOn(cpu(), CrossScaleAttn, { inputs, attributes: { ...small, ...attributes } });

  it("has the sparsity of every row of the paper's Table 4", () => {
    const table = [
      [5, '1,3,5', '86.24'],
      [5, '3,3,3', '86.77'],
      [5, '3,5,7', '83.46'],
      [5, '5,5,5', '83.77'],
      [5, '5,7,9', '80.72'],
      [5, '7,7,7', '81.18'],
      [5, '7,9,11', '78.06'],
      [6, '3,5,7', '81.03'],
      [7, '3,5,7', '78.60'],
      [8, '3,5,7', '75.21'],
      [0, '3,5,7', '84.68'],
    ];
    const sparsity = (settings) => (100 - (100 * sum(lastTiles(settings).data) * 128 ** 2) / (4096 * 10521)).toFixed(2);
    const ours = table.map(([sink_scales, last]) => [
      sink_scales,
      last,
      sparsity({ sink_scales, windows: `1,1,${last}` }),
    ]);
    assert.deepEqual(ours, table);
    assert.deepEqual([sparsity({}), sparsity({ windows: '3,5,7' })], ['83.46', '86.50']);
  });

  it('is exact if all scales are sinks, and else dense attention under the tile mask', async () => {
    assertClose(await attend({ sink_scales: 6 }), exact(inputs), 1e-5);
    const tiles = lastTiles(small);
    const mask = tensor('bool', [72, 151], (i, j) => at(tiles, 0, 0, i >> 3, j >> 3));
    assertClose(await attend(), exact({ ...inputs, mask }), 1e-5);
    assert.ok(count(9).every((row) => at(tiles, 0, 0, row, 0)) && tiles.data.includes(0));
  });

  it('stands at the site of a next-scale generator, and is exact for sizes that fit no sparse scale', async () => {
    const b = new ModelBuilder();
    const [Q, K, V] = [...'QKV'].map((name) => b.input(name, 'float32', [1, 2, name === 'Q' ? 'new' : 'all', 8]));
    b.output(
      'O',
      Q.matmul(K.transpose(0, 1, 3, 2))
        .mul(8 ** -0.5)
        .softmax()
        .matmul(V),
      [1, 2, 'new', 8],
    );
    const original = b.finish();
    const { model, warnings } = rewrite(original, { op: 'CrossScaleAttn', set: small });
    assert.match(warnings[0], /42 queries and 79 keys, or 72 queries and 151 keys/);
    for (const backend of [portable, cpu()]) {
      assertClose((await backend.run(model, inputs)).O, await attend(), 1e-5);
      for (const other of [tokensAt(seeded(2), 4), qkv(seeded(3), { queries: 72, keys: 150 })]) {
        assertClose((await backend.run(model, other)).O, exact(other), 1e-5);
      }
    }
    assert.match(rewrite(original, { op: 'CrossScaleAttn', set: carrying }).skipped[0].reason, /carries state/);
  });

  it('refuses schedules that it cannot use', async () => {
    await assert.rejects(attend({ scales: '1,4,2' }), /never shrink/);
    await assert.rejects(attend({ scales: '1,2,4' }), /dense_scales must be below the number of scales, which is 3/);
    await assert.rejects(attend({ scales: '1,2,3,4,256' }), /raise block/);
    await assert.rejects(attend({ mode: 'cs4a' }), /needs past_lists/);
  });
});

describe('CrossScaleAttn with CS⁴A', () => {
  const random = seeded(1);
  const empty = { past_lists: tensor('int64', [0, 0, 0, 0], () => 0), past_residual: random.floats([0, 0, 0, 0]) };
  const step = (inputs, state, attributes) =>
    outputsOn(cpu(), CrossScaleAttn, { inputs: { ...inputs, ...state }, attributes: { ...carrying, ...attributes } });
  const stateOf = (outputs) => ({ past_lists: outputs.present_lists, past_residual: outputs.present_residual });

  it('is exact up to the deciding scale, and then carries its state on', async () => {
    let state = empty;
    for (const scale of [1, 2, 3, 4, 5, 6]) {
      const inputs = tokensAt(random, scale);
      const outputs = await step(inputs, state);
      const call = { inputs: { ...inputs, ...state }, attributes: carrying };
      assertClose(outputs.O, scale <= 4 ? exact(inputs) : referenceOf(CrossScaleAttn, call), 1e-5);
      if (scale > 4) assert.ok(relativeError(outputs.O, exact(inputs)) > 0.1);
      if (scale !== 4) assert.deepEqual(stateOf(outputs), state);
      state = stateOf(outputs);
    }
  });

  it('keeps as residual what attention over the lists lacks, which is nothing if they are full', async () => {
    const inputs = tokensAt(random, 4);
    const { present_lists: lists, present_residual: residual } = await step(inputs, empty);
    const mask = tensor('bool', [1, 2, 20, 37], (b, h, i, j) =>
      count(10).some((n) => at(lists, b, h, i >> 3, n) === j),
    );
    const listed = exact({ ...inputs, mask });
    assertClose({ ...listed, data: listed.data.map((x, index) => x + residual.data[index]) }, exact(inputs), 1e-5);
    assert.ok((await step(inputs, empty, { keep: 1 })).present_residual.data.every((x) => Math.abs(x) < 1e-6));
  });

  it('moves the listed keys to distinct ones, and counts a sink once', async () => {
    // With equal logits and the identity as V, the output is one over the number of keys that are seen.
    const { Q, K } = tokensAt(random, 5, { spread: 0 });
    const inputs = { Q, K, V: identityValues(79, 2) };
    const state = {
      past_lists: tensor('int64', [1, 2, 3, 37], (_b, _h, _g, n) => n),
      past_residual: tensor('float32', [1, 2, 20, 79], () => 0),
    };
    // The key of the first scale lands on one of the five sinks.
    for (const [sink_scales, keys] of [
      [0, 37],
      [2, 41],
    ]) {
      const seen = (await step(inputs, state, { keep: 1, sink_scales })).O.data.slice(0, 79).filter(Boolean);
      assert.deepEqual(
        Array.from(seen, (weight) => Math.round(1 / weight)),
        count(keys).fill(keys),
      );
    }
  });

  it('loads with fixed sizes, where ORT sees which stages are empty', async () => {
    for (const scale of [4, 5]) {
      const tokens = tokensAt(random, scale);
      const inputs = { ...tokens, ...someState(random, tokens) };
      const call = { inputs, attributes: carrying, isStatic: true };
      assertClose(await runOn(cpu(), CrossScaleAttn, call), referenceOf(CrossScaleAttn, call), 1e-5);
    }
  });

  it('names a state that the deciding scale did not make, and refuses a mask', async () => {
    const inputs = tokensAt(random, 5);
    await assert.rejects(step(inputs, empty), /state must come from the call of the last dense scale/);
    const mask = tensor('bool', [79], () => 1);
    await assert.rejects(step({ ...inputs, mask }, someState(random, inputs)), /takes no bias or mask/);
  });
});
