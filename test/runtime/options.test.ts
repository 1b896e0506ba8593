import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { decodeModel } from '../../builder/onnx/codec.js';
import { setExternalRange } from '../../builder/onnx/external-data.js';
import { DataLocation } from '../../builder/onnx/proto.js';
import { register } from '../../runtime/node/index.js';
import { useSessions } from './fixtures.js';
import { arithmetic, build, floats, ours } from './models.js';

const feeds = { x: floats([1, 2]) };
const assertComputes = async (session) => assert.deepEqual((await session.run(feeds)).next, floats([2, 3]));

/** Has no portable body, so it loads only where the kernel is registered. */
const kernelOnly = build((b) => {
  const x = b.input('x', 'float32', [1, 1, 1, 2]);
  b.output('y', b.node({ opType: 'FlashAttn', domain: 'ai.attnpack', inputs: [x, x, x], outputs: ['float32'] })[0]);
});

describe('Node runtime: register', () => {
  const { open, openStock } = useSessions();

  it('gives the kernels to the sessions that ask for them, and to no others', async () => {
    await register(ort);
    const x = floats([3, 4], [1, 1, 1, 2]);
    for (const executionProviders of [['attnpack'], ['attnpack', 'cpu'], [{ name: 'attnpack', device: 'cpu' }]]) {
      assert.deepEqual((await (await open(kernelOnly, { executionProviders })).run({ x })).y, x);
    }
    for (const options of [{}, { executionProviders: ['cpu'] }]) {
      await assert.rejects(openStock(kernelOnly, options), /FlashAttn.* is not a registered/);
    }
    await assertComputes(await openStock(arithmetic, { notAnOption: 1 }));
  });

  it('refuses provider lists that would not be honoured', async () => {
    for (const [executionProviders, message] of [
      [['cpu', 'attnpack'], /Put 'attnpack' first/],
      [['attnpack', 'webgpu'], /cannot be combined with 'webgpu'/],
      [[{ name: 'attnpack', device: 'tpu' }], /device must be one of cpu, cuda/],
      [[{ name: 'attnpack', deviceId: 1 }], /does not support executionProviders\[0\].deviceId/],
      [[{ name: 'attnpack', device: 'cuda', deviceId: -1 }], /deviceId must be an integer/],
      [[{ name: 'attnpack', speed: 11 }], /does not support executionProviders\[0\].speed/],
    ]) {
      await assert.rejects(open(arithmetic, { executionProviders }), message);
    }
  });

  it('says what it takes', () => assert.rejects(register(ort.InferenceSession), /whole module/));
});

describe('Node runtime: loading', () => {
  const { open, openBoth, inFolder } = useSessions();

  it('loads paths, and buffers at an offset', async () => {
    writeFileSync(inFolder('modèle.onnx'), arithmetic);
    await assertComputes(await open(inFolder('modèle.onnx')));
    const padded = new Uint8Array(arithmetic.length + 10).fill(255);
    padded.set(arithmetic, 3);
    await assertComputes(await open(padded.subarray(3, -7)));
    await assertComputes(await ort.InferenceSession.create(padded.buffer, 3, arithmetic.length, ours));
  });

  it('reads external data beside the model or from memory', async () => {
    const model = build((b) => {
      const [v, w] = ['v', 'w'].map((name) => b.weight(name, floats([0, 0])));
      b.output('y', b.input('x', 'float32', [2]).mul(v).add(w));
      for (const tensor of b.model.proto.graph.initializer) {
        Object.assign(tensor, { rawData: undefined, dataLocation: DataLocation.EXTERNAL });
        setExternalRange(tensor, { location: `${tensor.name}.bin`, offset: 4, length: 8 });
      }
    });
    const externalData = [
      { path: 'v.bin', data: new Uint8Array(Float32Array.of(0, 10, 20).buffer) },
      { path: 'w.bin', data: new Uint8Array(Float32Array.of(0, 0, 3, 4).buffer, 4) },
    ];
    const sessions = await openBoth(model, { externalData });
    writeFileSync(inFolder('model.onnx'), model);
    await assert.rejects(open(inFolder('model.onnx'), { logSeverityLevel: 4 }), /[vw]\.bin/);
    for (const { path, data } of externalData) writeFileSync(inFolder(path), data);
    sessions.push(await open(inFolder('model.onnx')));
    for (const { data } of externalData) data.fill(0);
    for (const session of sessions) assert.deepEqual((await session.run(feeds)).y, floats([13, 44]));
  });

  it('reports unusable models', async () => {
    await assert.rejects(open(inFolder('absent.onnx')), /absent\.onnx/);
    await assert.rejects(open(arithmetic.subarray(0, 40)), /protobuf parsing failed/i);
    await assert.rejects(open(new Uint8Array()), /No graph|model data/i);
  });
});

describe('Node runtime: options', () => {
  const { open, openStock, inFolder } = useSessions();

  it('takes the usual session options', async () => {
    const options = {
      intraOpNumThreads: 2,
      interOpNumThreads: 2,
      executionMode: 'parallel',
      enableCpuMemArena: false,
      enableMemPattern: false,
      enableProfiling: false,
      enableGraphCapture: false,
      preferredOutputLocation: { next: 'cpu' },
      logId: 'test',
      logSeverityLevel: 3,
      logVerbosityLevel: 0,
      externalData: undefined,
    };
    await assertComputes(await open(arithmetic, options));
  });

  it('optimises as stock does at each level', async () => {
    const model = build((b) => {
      const x = b.input('x', 'float32', [2, 2]);
      b.output('y', x.matmul(x).mul(b.scalar(1).add(2)));
    });
    async function operators(create, graphOptimizationLevel, name) {
      await create(model, { graphOptimizationLevel, optimizedModelFilePath: inFolder(name), logSeverityLevel: 3 });
      return decodeModel(readFileSync(inFolder(name)))
        .graph.node.map((node) => node.opType)
        .join();
    }
    const results = new Set();
    for (const level of ['disabled', 'basic', 'extended', 'layout', 'all']) {
      const expected = await operators(openStock, level, 'stock.onnx');
      assert.equal(await operators(open, level, 'ours.onnx'), expected);
      results.add(expected);
    }
    assert.equal(results.size, 3);
  });

  it('passes on extra settings, and keeps the bytes that ORT is told to use in place', async () => {
    const path = inFolder('model.bin');
    await open(arithmetic, {
      optimizedModelFilePath: path,
      graphOptimizationLevel: 'basic',
      extra: { session: { save_model_format: 'ORT' } },
    });
    const bytes = readFileSync(path);
    assert.equal(bytes.toString('latin1', 4, 8), 'ORTM');
    await assertComputes(await open(bytes, { extra: { 'session.use_ort_model_bytes_directly': '1' } }));
  });

  it('fixes free dimensions', async () => {
    const session = await open(arithmetic, { freeDimensionOverrides: { n: 2 } });
    assert.deepEqual(session.inputMetadata[0].shape, [2]);
    await assert.rejects(session.run({ x: floats([1]) }), /invalid dimensions/);
  });

  it('writes a profile', async () => {
    const session = await open(arithmetic, { enableProfiling: true, profileFilePrefix: inFolder('profile') });
    const run = session.run(feeds);
    assert.throws(() => session.endProfiling(), /still pending/);
    await run;
    session.endProfiling();
    const events = JSON.parse(readFileSync(inFolder(readdirSync(inFolder())[0]), 'utf8'));
    assert.ok(events.some((event) => event.args?.op_name === 'Mul'));
  });

  it('takes run options', async () => {
    const session = await open(arithmetic, { logSeverityLevel: 4 });
    const options = { tag: 'test', logSeverityLevel: 4, logVerbosityLevel: 0, terminate: false };
    assert.deepEqual((await session.run(feeds, options)).next, floats([2, 3]));
    await assert.rejects(session.run(feeds, { ...options, terminate: true }), /terminate flag/);
    const extra = { memory: { enable_memory_arena_shrinkage: 'abacus:0' } };
    await assert.rejects(session.run(feeds, { extra }), /abacus/);
    await assert.rejects(session.run(feeds, { timeout: 1 }), /does not support runOptions.timeout/);
  });

  it('refuses session options that are unknown, unsupported or malformed', async () => {
    for (const [name, value] of Object.entries({
      intraOpThreads: 2,
      epContextDataRead: {},
      enableGraphCapture: true,
      preferredOutputLocation: 'gpu-buffer',
      intraOpNumThreads: 1.5,
      logSeverityLevel: 5,
      graphOptimizationLevel: 'toString',
      enableMemPattern: 'no',
      extra: { session: { key: 1 } },
      freeDimensionOverrides: { n: -1 },
      externalData: ['weights.bin'],
    })) {
      await assert.rejects(open(arithmetic, { [name]: value }), new RegExp(`TypeError: .*sessionOptions.${name}`));
    }
  });
});
