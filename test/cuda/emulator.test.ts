import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { emulatorFolder, isSanitized } from './backend.js';

/** What a kernel of faults.cu prints. */
function outcome(name, order = 'forward') {
  const env = { ...process.env, ATTNPACK_EMULATOR_ORDER: order };
  env.ASAN_OPTIONS += ':symbolize=0';
  const { stdout, stderr } = spawnSync(join(emulatorFolder, 'ops/cuda/faults'), [name], { env, encoding: 'utf8' });
  return (stdout + stderr).trim();
}

describe('the emulator', () => {
  before(function () {
    if (!emulatorFolder) this.skip();
  });

  it('runs sound kernels', () => {
    assert.equal(outcome('none'), '1');
    for (const order of ['forward', 'reverse', 'shuffled']) assert.equal(outcome('shuffles', order), '376128');
  });

  it('changes the order of blocks and threads', () => {
    const lastWriters = ['forward', 'reverse', 'shuffled'].map((order) => outcome('last-writer', order));
    assert.deepEqual(lastWriters.slice(0, 2), ['127', '0']);
    assert.equal(new Set(lastWriters).size, 3);
  });

  const always = {
    'unwritten-global': /^nan$/,
    'unwritten-static': /^nan$/,
    'unwritten-dynamic': /^nan$/,
    'skipped-barrier': /divergent barrier: not every thread/,
    'two-barriers': /divergent barrier: threads wait at/,
    'skipped-shuffle': /divergent warp/,
    'large-block': /invalid block size/,
    'tall-grid': /invalid grid size/,
    'large-shared': /too much shared memory/,
  };
  const withSanitizers = {
    'global-overrun': /heap-buffer-overflow/,
    'static-overrun': /global-buffer-overflow/,
    'dynamic-overrun': /heap-buffer-overflow/,
    misaligned: /misaligned address/,
    'host-read': /use-after-poison/,
  };
  for (const [name, report] of Object.entries({ ...always, ...withSanitizers })) {
    (name in always || isSanitized ? it : it.skip)(`catches ${name}`, () => assert.match(outcome(name), report));
  }
});
