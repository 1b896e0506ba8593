// The library that nvcc built, in CPU sessions, which need no GPU.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { FlashAttn } from '../../index.js';
import { cudaLibraryPath } from '../../runtime/node/index.js';
import { qkv } from '../ops/cases/shared.js';
import { modelOf } from '../ops/harness.js';
import { arithmetic, floats } from '../runtime/models.js';
import { seeded } from '../support/random.js';
import { run } from '../support/run.js';
import { withLibrary } from './backend.js';

describe('the library from `npm run build:cuda`', () => {
  before(function () {
    if (!existsSync(cudaLibraryPath)) this.skip();
  });

  it('loads and registers its operators', async () => {
    const session = await ort.InferenceSession.create(arithmetic, withLibrary(cudaLibraryPath));
    assert.deepEqual([...(await session.run({ x: floats([1, 2]) })).next.data], [2, 3]);
    await session.release();
  });

  it('hides the portable bodies, and gives the CPU no kernel in their place', async () => {
    const { model, feeds } = modelOf(FlashAttn, { inputs: qkv(seeded(0), { queries: 3 }) });
    await assert.rejects(
      run(model, feeds, withLibrary(cudaLibraryPath)),
      /Could not find an implementation for FlashAttn/,
    );
  });
});
