// What the tests use inside the page: the runtime, and counters on WebGPU.
import * as ort from 'onnxruntime-web/webgpu';
import { mapValues } from '../../../../common/records.js';
import { register, report } from '../../../../runtime/web/index.js';
import { arrayKinds } from '../../../../formats/arrays.js';

const gpu = { readbacks: 0, live: new Set(), errors: [] };

function spy(prototype, method, observe) {
  const original = prototype[method];
  prototype[method] = function (...args) {
    const result = original.apply(this, args);
    observe(this, result, ...args);
    return result;
  };
}

spy(GPUBuffer.prototype, 'mapAsync', (_buffer, _result, mode) => (gpu.readbacks += mode === GPUMapMode.READ));
spy(GPUBuffer.prototype, 'destroy', (buffer) => gpu.live.delete(buffer));
spy(GPUDevice.prototype, 'createBuffer', (_device, buffer) => gpu.live.add(buffer));
spy(GPUAdapter.prototype, 'requestDevice', async (_adapter, device) =>
  (await device).addEventListener('uncapturederror', ({ error }) => gpu.errors.push(error.message)),
);

const unpack = (feeds) =>
  mapValues(feeds, ({ type, dims, data }) => new ort.Tensor(type, new arrayKinds[type](data.slice().buffer), dims));

async function pack(outputs) {
  for (const tensor of Object.values(outputs)) await tensor.getData(true);
  return mapValues(outputs, ({ type, dims, data }) => ({ type, dims, data: new Uint8Array(data.buffer) }));
}

const open = (model, options) =>
  ort.InferenceSession.create(model, { executionProviders: ['attnpack'], logSeverityLevel: 4, ...options });

/** Releases the session afterwards. Any validation error on the device is a failure. */
async function using(model, options, use) {
  gpu.errors.length = 0;
  const session = await open(model, options);
  try {
    const result = await use(session);
    await (await ort.env.webgpu.device)?.queue.onSubmittedWorkDone();
    if (gpu.errors.length) throw new Error(`WebGPU: ${gpu.errors[0]}`);
    return result;
  } finally {
    await session.release();
  }
}

const runEach = ({ model, feedsList, options }) =>
  using(model, options, async (session) => {
    const [results, readbacks] = [[], []];
    for (const feeds of feedsList) {
      const before = gpu.readbacks;
      const outputs = await session.run(unpack(feeds));
      readbacks.push(gpu.readbacks - before);
      results.push(await pack(outputs));
    }
    return { results, readbacks, report: options.executionProviders ? undefined : report(session) };
  });

/** The message of a promise's rejection. */
const failure = (promise) => promise.then(() => 'no error', String);

ort.env.logLevel = 'fatal';
await register(ort);
globalThis.kit = { ort, register, report, gpu, unpack, pack, open, using, runEach, failure };
