import assert from 'node:assert/strict';
import { DilatedAttn, FlashAttn } from '../../../index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { logGates } from '../cases/dilated-attn.js';
import { qkv, withHoles } from '../cases/shared.js';
import { randomState, rotation } from '../cases/timeline.js';
import { referenceOf, runOn } from '../harness.js';
import { assertDecodes } from '../streaming.js';

describe('DilatedAttn', () => {
  const random = seeded(1);
  const plain = qkv(random, { batch: 2, queries: 40 });
  const gated = { ...plain, log_gates: logGates(random, plain.K.dims) };
  const dilated = (inputs, attributes) => runOn(cpu(), DilatedAttn, { inputs, attributes });
  const constantGates = (g) => tensor('float32', plain.K.dims, () => Math.log(g));
  const onlyItself = { dilation: 41, sink: 0 };
  const stateOf = (lengths, recent, far) => ({
    ...randomState(random, plain, lengths, { past: [2, recent], past_far: [2, far] }),
    past_scan: tensor('float32', [2, 2, 1, 16], () => 0),
  });

  it('is exact causal attention with gates of 0 and a dilation of 1, whatever the window and sinks', async () => {
    const exact = referenceOf(FlashAttn, { inputs: plain, attributes: { causal: 1 } });
    assertClose(await dilated({ ...plain, log_gates: constantGates(0) }, { dilation: 1, window: 3 }), exact, 1e-5);
  });

  it('is undilated if the window covers everything', async () => {
    assertClose(await dilated(gated, { window: 39 }), await dilated(gated, { dilation: 1, sink: 0 }), 1e-5);
  });

  it('is dense attention on the scanned tokens, under the mask of ends, window and sinks', async () => {
    const [K, V] = [await dilated({ ...gated, V: gated.K }, onlyItself), await dilated(gated, onlyItself)];
    const mask = tensor('bool', [40, 40], (t, j) => j <= t && ((j + 1) % 4 === 0 || t - j <= 5 || j < 6));
    const dense = referenceOf(FlashAttn, { inputs: { Q: plain.Q, K, V, mask } });
    assertClose(await dilated(gated, { dilation: 4, window: 5, sink: 6 }), dense, 1e-5);
  });

  it('scans a constant v to (1 − g^(t + 1)) v, and never beyond the largest value so far', async () => {
    const V = tensor('float32', plain.V.dims, (_b, _h, _t, c) => c - 3);
    const expected = tensor('float32', V.dims, (_b, _h, t, c) => (1 - 0.9 ** (t + 1)) * (c - 3));
    assertClose(await dilated({ ...plain, V, log_gates: constantGates(0.9) }, onlyItself), expected, 1e-5);
    const bound = tensor('float32', V.dims, (b, h, t, c) =>
      Math.max(...count(t + 1).map((j) => Math.abs(at(plain.V, b, h, j, c)))),
    );
    assert.ok((await dilated(gated, onlyItself)).data.every((x, index) => Math.abs(x) <= bound.data[index] + 1e-6));
  });

  it('shows query t ⌊t / dilation⌋ + 1 keys, which at 4,096 tokens is 15.9 times fewer pairs', async () => {
    // With equal weights, only token t has its own value, and the block ends before it are made 0.
    const zeros = tensor('float32', [1, 1, 4096, 1], () => 0);
    const V = tensor('float32', zeros.dims, (_b, _h, t) => (t + 1) % 16 > 0);
    const { data } = await dilated({ Q: zeros, K: zeros, V }, { sink: 0 });
    const ends = await dilated(
      { Q: zeros, K: zeros, V: tensor('float32', zeros.dims, (_b, _h, t) => t === 15) },
      { sink: 0 },
    );
    const seen = count(4096).map((t) => Math.round(1 / (data[t] || ends.data[t])));
    assert.deepEqual(
      seen,
      count(4096).map((t) => Math.floor(t / 16) + 1),
    );
    assert.equal(((4096 * 4097) / 2 / sum(seen)).toFixed(1), '15.9');
  });

  for (const [attributes, rows] of [
    [{ dilation: 4, window: 5, sink: 6 }, [5, 15]],
    [{ dilation: 8, window: 0, sink: 0 }, [0, 5]],
  ]) {
    it(`decodes as it prefills, from a small state, with ${JSON.stringify(attributes)}`, async () => {
      const mask = tensor('bool', [2, 1, 1, 40], (b, _h, _i, j) => !b || (j > 2 && j % 7 > 0));
      const call = { inputs: { ...gated, mask, ...rotation(40, 8) }, attributes };
      const state = await assertDecodes(DilatedAttn, call, stateOf([0, 0], 0, 0), [1, 3, 13]);
      assert.deepEqual([state.present_keys.dims[2], state.present_far_keys.dims[2]], rows);
    });
  }

  it('names a state or tables that are too short, and a mask that is not padding', async () => {
    await assert.rejects(dilated({ ...gated, ...stateOf([9, 40], 0, 5) }), /state has too few rows/);
    await assert.rejects(dilated({ ...gated, ...stateOf([9, 40], 2, 6) }, { window: 3 }), /state has too few rows/);
    await assert.rejects(dilated({ ...plain, ...rotation(39, 8) }), /cos and sin must be \[positions/);
    await assert.rejects(dilated({ ...plain, cos: rotation(40, 8).cos }), /must be given together/);
    await assert.rejects(dilated({ ...plain, mask: { ...withHoles(random, 40, 40), dims: [40, 40] } }), /key padding/);
  });
});
