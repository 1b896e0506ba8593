import assert from 'node:assert/strict';
import * as ort from 'onnxruntime-node';
import { libraryPath } from '../../runtime/node/index.js';
import { succeeds } from './support.js';

describe('attnpack doctor', () => {
  afterEach(() => delete process.env.ATTNPACK_ISA);

  it('shows versions, the instruction set, the library and the backends', async () => {
    process.env.ATTNPACK_ISA = 'baseline';
    const { versions, instructionSet, library, backends } = await succeeds(['doctor', '--json']);
    assert.deepEqual(
      [versions['onnxruntime-node'], instructionSet, library],
      [ort.env.versions.node, 'baseline', libraryPath],
    );
    for (const name of ['portable', 'cpu', 'webgpu'])
      assert.deepEqual(backends[name], { available: true, problems: [] });
  });

  it('tries the kernels, and says why they fail', async () => {
    process.env.ATTNPACK_ISA = 'mmx';
    const text = await succeeds(['doctor']);
    assert.match(text, /none in use.*bodies: available\nCPU kernels: NOT available\n[^\n]*ATTNPACK_ISA must be/s);
  });
});
