// What can be known of `device: 'cuda'` without a GPU. test/cuda has the kernels.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import * as ort from 'onnxruntime-node';
import { loadAddon } from '../../runtime/node/addon.js';
import { requireCuda } from '../../runtime/node/cuda.js';
import { cudaLibraryPath, libraryPath } from '../../runtime/node/index.js';
import { parseSessionOptions } from '../../runtime/node/options.js';
import { chain, contenders, layerTimes } from '../../scripts/bench/cuda.js';
import { withKernels } from '../support/backends.js';
import { scratchFolder } from '../support/files.js';
import { assertClose, fromOrt, run } from '../support/run.js';
import { arithmetic } from './models.js';

const onCuda = (more) => ({ executionProviders: [{ name: 'attnpack', device: 'cuda', ...more }] });

describe("device: 'cuda'", () => {
  const { at, write } = scratchFolder();

  it('chooses the CUDA library and the device', () => {
    const { customOpLibrary, cudaDevice } = parseSessionOptions(onCuda({ deviceId: 2 }));
    assert.deepEqual([customOpLibrary, cudaDevice], [cudaLibraryPath, 2]);
    assert.equal(parseSessionOptions(onCuda()).cudaDevice, 0);
  });

  it('names what is missing, and nothing else', () => {
    const complete = { devices: 1, provider: true, library: libraryPath, cudaDevice: 0 };
    const check = (change) => () => {
      const { devices, provider, library, cudaDevice } = { ...complete, ...change };
      const addon = { cudaDevices: () => devices, loadCudaProvider: () => assert.ok(provider, 'no libcudnn') };
      requireCuda(addon, { customOpLibrary: library, cudaDevice });
    };
    check({})();
    for (const [change, problem] of [
      [{ devices: undefined }, /driver is missing/],
      [{ devices: 0 }, /no usable GPU/],
      [{ cudaDevice: 1 }, /no GPU 1/],
      [{ provider: false }, /CUDA provider is missing.*no libcudnn/],
      [{ library: at('absent.so') }, /npx attnpack build --cuda/],
    ]) {
      assert.throws(check(change), ({ message }) => problem.test(message) && message.split('\n').length === 2);
    }
  });

  it('refuses a session on a machine without a driver', async function () {
    if (loadAddon().cudaDevices() !== undefined) this.skip();
    await assert.rejects(ort.InferenceSession.create(arithmetic, onCuda()), /driver is missing/);
  });

  it('asks the driver for its GPUs', function () {
    if (process.platform !== 'linux') this.skip();
    const driver = `#include <cstdlib>
      extern "C" int cuInit(unsigned) { return std::atoi(std::getenv("STATUS")); }
      extern "C" int cuDeviceGetCount(int* count) { *count = 3; return 0; }`;
    execFileSync(process.env.CXX ?? 'c++', ['-shared', '-fPIC', '-o', at('libcuda.so.1'), write('driver.cc', driver)]);
    const script = `require('./build/native/attnpack_node.node').cudaDevices()`;
    const count = (STATUS) =>
      execFileSync(process.execPath, ['-p', script], { env: { STATUS, LD_LIBRARY_PATH: at() }, encoding: 'utf8' });
    assert.deepEqual(['0', '100'].map(count).map(Number), [3, 0]);
  });
});

describe("the CUDA benchmark's models, on the CPU", () => {
  const prefill = { batch: 2, queries: 128, keys: 128, channels: 8, causal: false };
  for (const [name, sizes] of Object.entries({
    prefill,
    causal: { ...prefill, causal: true },
    decoding: { ...prefill, queries: 1 },
  })) {
    it(`compute the same for ${name}`, async () => {
      for (const [type, tolerance] of Object.entries({ float32: 1e-5, float16: 2e-3 })) {
        const outputs = [];
        for (const attend of Object.values(contenders)) {
          const { model, feeds } = chain(attend, { ...sizes, type }, 2);
          const plain = Object.fromEntries(Object.entries(feeds).map(([key, x]) => [key, fromOrt(x)]));
          outputs.push((await run(model, plain, withKernels)).y0);
        }
        assertClose(outputs[1], outputs[0], tolerance, type);
      }
    });
  }

  it('give a time for each contender', async () => {
    const times = await layerTimes({ ...prefill, queries: 1, type: 'float32' }, 'cpu');
    assert.deepEqual(times.map(Number.isFinite), [true, true]);
  });
});
