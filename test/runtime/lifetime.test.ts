import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import * as ort from 'onnxruntime-node';
import { useSessions } from './fixtures.js';
import { arithmetic, build, filled, floats, slow } from './models.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const play = (scenario) =>
  promisify(execFile)(process.execPath, ['--expose-gc', '--import=tsx', here('scenarios.ts'), scenario]);

describe('Node runtime: lifetimes and threads', () => {
  const { open, inFolder } = useSessions();

  it('lets the event loop turn during a run', async () => {
    const session = await open(slow, { intraOpNumThreads: 1 });
    let [turns, done] = [0, false];
    const run = session.run({ x: floats([1]) }).finally(() => (done = true));
    for (; !done; turns++) await setImmediate();
    await run;
    assert.ok(turns > 3);
  });

  it('keeps concurrent runs apart', async () => {
    const session = await open(arithmetic);
    const sizes = Array.from({ length: 50 }, (_, i) => 1 + 1000 * i);
    const results = await Promise.all(sizes.map((size) => session.run({ x: filled(size, size) })));
    sizes.forEach((size, i) => assert.deepEqual(results[i].double, filled(size, 2 * size)));
  });

  it('finishes pending runs on release, and refuses new ones', async () => {
    const session = await open(slow);
    const x = filled(100_000, 3);
    const run = session.run({ x });
    await Promise.all([session.release(), session.release()]);
    assert.deepEqual((await run).y, x);
    await assert.rejects(session.run({ x }), /has been released/);
    assert.throws(() => session.endProfiling(), /has been released/);
  });

  it('does not see indices that are overwritten in mid-run', async () => {
    const session = await open(
      build((b) => b.output('y', b.op('Gather', [b.ints([7, 8]), b.input('i', 'int64', [1])]))),
    );
    const i = new ort.Tensor(BigInt64Array.of(1n));
    const run = session.run({ i });
    i.data[0] = 2n ** 40n;
    assert.equal((await run).y.data[0], 8n);
  });

  it('survives the transfer of an input in mid-run', () => play('transferInput'));
  it('survives an input that shrinks in mid-run', () => play('shrinkInput'));
  it('survives the collection of a session and its input in mid-run', () => play('collectInMidRun'));
  it('transfers outputs, which outlive their worker', () => play('outliveWorker'));
  it('survives workers that are terminated in mid-run', () => play('terminateWorkers'));
  it('lets the process exit in mid-run', () => play('exitInMidRun'));
  it('frees dropped outputs without being asked', () => play('dropOutputs'));

  it('frees dropped sessions without being asked', async function () {
    if (process.platform !== 'linux') this.skip(); // It counts threads in /proc.
    await play('dropSessions');
  });

  it('hands ORT the logging, thread and memory options', async () => {
    const { stderr } = await play('logVerbosely');
    for (const pattern of [/\[V:/, /our-log-id/, /thread_pool_size: 3/, /enable_mem_pattern:0/]) {
      assert.match(stderr, pattern);
    }
  });

  it('leaves env.logLevel open to stock sessions after register', async () => {
    assert.match((await play('logVerboselyInStock')).stderr, /\[V:/);
  });

  it('says how to build the native code where it is missing or foreign', async () => {
    cpSync(here('../../package.json'), inFolder('package.json'));
    cpSync(here('../../runtime/node/addon.ts'), inFolder('addon.ts'));
    const { libraryPath, loadAddon } = await import(pathToFileURL(inFolder('addon.ts')).href);
    assert.throws(loadAddon, /not built .* Run "npx attnpack build"/);
    mkdirSync(dirname(libraryPath), { recursive: true });
    for (const path of [libraryPath, inFolder('build/native/attnpack_node.node')]) writeFileSync(path, 'foreign code');
    assert.throws(loadAddon, /does not load .* delete .* and run "npx attnpack build"/);
  });
});
