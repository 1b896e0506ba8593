// What lifetime.test.ts runs in processes of their own, because it could crash one or needs a fresh ORT.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import * as ort from 'onnxruntime-node';
import { register } from '../../runtime/node/index.js';
import { arithmetic, filled, ours, slow } from './models.js';

// So large that the allocator unmaps it when freed, which makes a late access fault.
const large = 10_000_000;

const open = (model, options = {}) => ort.InferenceSession.create(model, { ...ours, ...options });
const assertAll = (data, value) => assert.ok(data.length === large && data.every((item) => item === value));

async function collect() {
  for (let i = 0; i < 3; i++) {
    globalThis.gc();
    await setTimeout(1);
  }
}

/** Starts a worker that has a session of `model`. `body` sees `session`, `x` and `parentPort`. */
function startWorker(model, body) {
  const source = `(async () => {
    const { parentPort, workerData } = require('node:worker_threads');
    (await import('tsx/esm/api')).register();
    const ort = require('onnxruntime-node');
    await (await import(workerData.runtime)).register(ort);
    const session = await ort.InferenceSession.create(workerData.model, { executionProviders: ['attnpack'] });
    const x = new ort.Tensor(new Float32Array(${large}).fill(1));
    ${body}
  })()`;
  const runtime = new URL('../../runtime/node/index.ts', import.meta.url).href;
  return new Worker(source, { eval: true, execArgv: [], workerData: { runtime, model } });
}

const scenarios = {
  async transferInput() {
    const session = await open(slow);
    const x = filled(large, 3);
    const run = session.run({ x });
    structuredClone(null, { transfer: [x.data.buffer] });
    assert.equal(x.data.length, 0);
    await collect();
    assertAll((await run).y.data, 3);
  },

  async shrinkInput() {
    const buffer = new ArrayBuffer(4 * large, { maxByteLength: 4 * large });
    const run = (await open(slow)).run({ x: new ort.Tensor(new Float32Array(buffer).fill(3)) });
    buffer.resize(0);
    assertAll((await run).y.data, 3);
  },

  async collectInMidRun() {
    const run = (await open(slow)).run({ x: filled(large, 3) });
    await collect();
    const { y } = await run;
    await collect();
    assertAll(y.data, 3);
  },

  async dropOutputs() {
    const session = await open(arithmetic);
    const x = filled(large, 1);
    for (let i = 0; i < 40; i++) await session.run({ x });
    const [held, made] = [process.memoryUsage.rss(), 40 * 2 * 4 * large];
    assert.ok(held < made / 3, `${held} bytes are resident`);
  },

  async dropSessions() {
    const options = { intraOpNumThreads: 2, extra: { 'session.intra_op.allow_spinning': '0' } };
    for (let i = 0; i < 100; i++) await open(arithmetic, options);
    const threads = readdirSync('/proc/self/task').length;
    assert.ok(threads < 60, `${threads} threads are alive`);
  },

  async outliveWorker() {
    const body = `const { data } = (await session.run({ x })).double;
      parentPort.postMessage(data, [data.buffer]);
      if (data.length) throw new Error('The output was copied, not transferred.');`;
    const worker = startWorker(arithmetic, body);
    await Promise.all([once(worker, 'message'), once(worker, 'exit')]).then(([[data]]) => assertAll(data, 2));
    await collect();
  },

  async terminateWorkers() {
    const body = `const runs = Array.from({ length: 3 }, () => session.run({ x })); parentPort.postMessage(0);`;
    const terminate = (worker) => once(worker, 'message').then(() => worker.terminate());
    await Promise.all([startWorker(slow, body), startWorker(slow, body)].map(terminate));
    assertAll((await (await open(slow)).run({ x: filled(large, 3) })).y.data, 3);
  },

  async exitInMidRun() {
    (await open(slow)).run({ x: filled(large, 3) });
    await setTimeout(5);
    process.exit(0);
  },

  async logVerbosely() {
    ort.env.logLevel = 'verbose';
    await open(arithmetic, { logSeverityLevel: 1, logId: 'our-log-id', intraOpNumThreads: 3, enableMemPattern: false });
  },

  async logVerboselyInStock() {
    ort.env.logLevel = 'verbose';
    await ort.InferenceSession.create(arithmetic);
  },
};

await register(ort);
await scenarios[process.argv[2]]();
