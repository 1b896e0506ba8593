// The browser tests run the whole conformance harness on the adapter's own features. These cover the other paths.
import assert from 'node:assert/strict';
import { mapValues } from '../../common/records.js';
import { operators } from '../../index.js';
import { kernelOperators } from '../../ops/kernels.js';
import { Engine } from '../../ops/webgpu/engine/engine.js';
import { Recorder } from '../../ops/webgpu/engine/recorder.js';
import { Kernels } from '../../ops/webgpu/index.js';
import { copy } from '../../ops/webgpu/primitives/algebra.js';
import { viewAs } from '../../ops/webgpu/tensors.js';
import { runRaw } from '../native/raw-call.js';
import { withKernels } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { asBias, asHalf, padding, qkv } from './cases/shared.js';
import { referenceOf, runOn } from './harness.js';
import { DawnBackend, requestAdapter } from './webgpu-backend.js';

const named = (wanted) => operators.find(({ name }) => name === wanted);

async function assertConforms(backend, op, call) {
  const tolerance = call.inputs.Q.type === 'float16' ? 1e-3 : 1e-5;
  assertClose(await runOn(backend, named(op), call), referenceOf(named(op), call), tolerance);
}

describe('the WebGPU kernels', () => {
  it('cover every operator that has native kernels', () => {
    const names = kernelOperators.map(({ name }) => name);
    assert.deepEqual(names.filter(Kernels.has), names);
    assert.equal(Kernels.has('toString'), false);
  });

  /** Gives a holder of the backend, on a device with the default limits and just these features. */
  function onDeviceWith(requiredFeatures) {
    const holder = {};
    before(async function () {
      const adapter = await requestAdapter();
      const lacking = requiredFeatures.find((feature) => !adapter.features?.has(feature));
      const reason = typeof adapter === 'string' ? adapter : lacking && `the adapter lacks ${lacking}`;
      if (reason) {
        console.log(`      skipped: ${reason}`);
        this.skip();
      }
      holder.backend = new DawnBackend(await adapter.requestDevice({ requiredFeatures }));
    });
    after(() => holder.backend?.device.destroy());
    return holder;
  }

  describe('without optional features', () => {
    const on = onDeviceWith([]);

    it('attend under masks, with heads wider than a tile and an odd number of float16 outputs', async () => {
      const inputs = qkv(seeded(1), { heads: 3, queries: 71, channels: 70, valueChannels: 133 });
      const call = { inputs: { ...inputs, bias: asBias(padding([-40], 71)) }, attributes: { causal: 1 } };
      await assertConforms(on.backend, 'FlashAttn', call);
      await assertConforms(on.backend, 'FlashAttn', { ...call, inputs: asHalf(call.inputs) });
    });

    it('split the keys of a decoding step', () => {
      const inputs = qkv(seeded(2), { batch: 2, heads: 6, keyHeads: 2, queries: 1, keys: 800 });
      return assertConforms(on.backend, 'FlashAttn', { inputs: { ...inputs, mask: padding([-300, 0], 800) } });
    });

    it('cluster more keys than one round of the search for labels', () => {
      const inputs = { ...qkv(seeded(3), { heads: 1, queries: 5, keys: 2200 }), mask: padding([2100], 2200) };
      return assertConforms(on.backend, 'GroupSoftmax', { inputs, attributes: { groups: 5 } });
    });

    it('list keys from several words in each run, and split those lists', async () => {
      const sizes = { heads: 1, queries: 8, keys: 4200, channels: 4, spread: 1.5 };
      const inputs = { ...qkv(seeded(9), sizes), mask: padding([-4150], 4200) };
      const probes = { select: 'probes', threshold: 1.2, block: 3, causal: 1, window: 70, dense: 0 };
      await assertConforms(on.backend, 'BlockSparseAttn', { inputs, attributes: probes });
      const groups = { groups: 5, window: 300, sink: 2, threshold: 1.01 };
      await assertConforms(on.backend, 'GroupSoftmax', { inputs, attributes: groups });
    });

    it('refuse a near field where the native kernels do, in the same words', async () => {
      const inputs = qkv(seeded(10), { queries: 4 });
      const codebook = seeded(11).floats([2, 64, 8]);
      const faults = [
        ['BlockSparseAttn', { select: 'probes', tail: 'rectified', causal: 1 }],
        ['BlockSparseAttn', { select: 'probes' }, { block_mask: padding([1], 1) }],
        ['GroupSoftmax', { epsilon: 1.5, sink: 1 }],
        ['VQAttn', { window: 1, causal: 1 }, { codebook }],
        ['VQAttn', { threshold: 1.5, quantize: 1 }, { codebook }],
        ['NystromAttn', { window: 1, mode: 'segments' }],
      ];
      const typed = (value) => (typeof value === 'number' && value % 1 ? { float: value } : value);
      for (const [op, settings, more] of faults) {
        const attributes = mapValues(settings, typed);
        const call = { operator: named(op), inputs: { ...inputs, ...more }, attributes };
        const { message } = await on.backend.call(op, call.inputs, settings).catch((error) => error);
        assert.match(message, / must be .*, but is /);
        await assert.rejects(runRaw(call, withKernels), (native) => native.message.includes(message));
      }
    });

    it('fold a long dispatch into two dimensions', async () => {
      const { device } = on.backend;
      const { limits } = device;
      const value = new Proxy(limits, {
        get: (_, name) => (name === 'maxComputeWorkgroupsPerDimension' ? 4 : limits[name]),
      });
      Object.defineProperty(device, 'limits', { value, configurable: true });
      try {
        await assertConforms(on.backend, 'FlashAttn', { inputs: qkv(seeded(8), { batch: 7, queries: 2, keys: 9 }) });
      } finally {
        Object.defineProperty(device, 'limits', { value: limits });
      }
    });

    it('find each of more than 2¹⁶ heads', async () => {
      const { device, kernels } = on.backend;
      const values = Float32Array.from({ length: 2 ** 16 + 2 }, (_, head) => head);
      const dims = [1, values.length, 1, 1];
      const [from, to] = [values, new Float32Array(values.length)].map((x) => kernels.upload('float32', dims, x));
      const gpu = new Recorder(new Engine(device, {}), 1);
      copy(gpu, viewAs(from, dims), viewAs(to, dims));
      gpu.submit();
      const { data } = await on.backend.download(to);
      assert.deepEqual([...data.slice(-4)], [...values.slice(-4)]);
    });

    it('give an entry the same bits alone and in a batch', async () => {
      const inputs = qkv(seeded(4), { batch: 3, queries: 2, keys: 600 });
      const first = ({ dims: [, ...rest], data }) =>
        tensor('float32', [1, ...rest], (_b, h, t, c) => data[(h * rest[1] + t) * rest[2] + c]);
      const alone = await on.backend.call('FlashAttn', { Q: first(inputs.Q), K: first(inputs.K), V: first(inputs.V) });
      const { O } = await on.backend.call('FlashAttn', inputs);
      assert.deepEqual([...alone.O.data], [...first(O).data]);
    });

    it('name the cause of a wrong shape', async () => {
      const inputs = qkv(seeded(5), { queries: 4 });
      const faults = [
        ['FlashAttn', { K: seeded(6).floats([1, 2, 4, 7]) }, /channel count of K must be Q's 8, but is 7/],
        ['FlashAttn', { mask: padding([1], 3) }, /shape of mask must be broadcastable to \[batch, 2, 4, 4\]/],
        ['VQAttn', {}, /input codebook must be .* \[2, 64, 8\], but is missing/],
      ];
      for (const [op, wrong, message] of faults)
        await assert.rejects(on.backend.call(op, { ...inputs, ...wrong }), message);
    });

    it('refuse a tensor beyond the limits of the device', () => {
      const upload = () => on.backend.kernels.upload('float32', [2 ** 26], new Uint8Array());
      assert.throws(upload, /takes 256 MiB, but this GPU device allows 128 MiB/);
    });
  });

  describe('with shader-f16', () => {
    const on = onDeviceWith(['shader-f16']);

    it('keep float16 tiles', () => {
      const inputs = asHalf(qkv(seeded(7), { queries: 70, channels: 72, valueChannels: 64 }));
      return assertConforms(on.backend, 'FlashAttn', { inputs, attributes: { causal: 1 } });
    });
  });
});
