import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { zipSync } from 'fflate';
import { rewrite } from '../index.js';
import { libraryPath } from '../runtime/node/index.js';
import { readNpz } from '../formats/npz.js';
import { withoutBodies } from './support/backends.js';
import { python } from './support/checker.js';
import { npy, scratchFolder } from './support/files.js';
import { seeded } from './support/random.js';
import { assertClose, run } from './support/run.js';
import { attentionModel } from './tune/support.js';

describe('the Python example', () => {
  const { at, write } = scratchFolder();

  it("gives the original's output, from a model that only the kernels can run", async function () {
    if (!python || spawnSync(python, ['-c', 'import onnxruntime']).status !== 0) this.skip();
    const original = attentionModel();
    const x = seeded(0).floats([2, 2, 70, 8]);
    const model = write('fast.onnx', withoutBodies(rewrite(original).model).encode());
    const inputs = write('inputs.npz', zipSync({ 'x.npy': npy('<f4', x.dims, Float32Array.from(x.data)) }));
    execFileSync(python, ['examples/python/run.py', libraryPath, model, inputs, at('outputs.npz')]);
    assertClose(readNpz(readFileSync(at('outputs.npz'))).get('y')(), (await run(original, { x })).y, 1e-5);
  });
});
