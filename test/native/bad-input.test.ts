// One call for each kind of fault that the kernels have had. `npm run fuzz:kernels` looks for more.
import assert from 'node:assert/strict';
import { mapValues } from '../../common/records.js';
import { kernelOperators } from '../../ops/kernels.js';
import { DawnBackend, requestAdapter } from '../ops/webgpu-backend.js';
import { withKernels } from '../support/backends.js';
import { runRaw } from './raw-call.js';

const ones = (dims) => ({ type: 'float32', dims, data: new Float32Array(dims.reduce((a, b) => a * b)).fill(1) });

const named = (wanted) => kernelOperators.find(({ name }) => name === wanted);

const run = (name, shapes, attributes = {}, outputs = ['float32']) =>
  runRaw({ operator: named(name), inputs: mapValues(shapes, ones), attributes, outputs }, withKernels);

const alike = (dims) => ({ Q: dims, K: dims, V: dims });
const unbacked = /with an empty input, .* multiply to at most/;

const refusedEverywhere = {
  'queries without channels, in any number': ['FlashAttn', { ...alike([1, 1, 1, 0]), Q: [1, 1, 2 ** 30, 0] }, unbacked],
  'values without keys, of any width': [
    'FlashAttn',
    { Q: [1, 1, 1, 1], K: [1, 1, 0, 1], V: [1, 1, 0, 2 ** 24] },
    unbacked,
  ],
  'heads without queries, in any number': [
    'BucketSums',
    { ...alike([1, 1, 1, 1]), Q: [1, 2 ** 40, 0, 1], past_tables: [1, 1, 512, 1] },
    unbacked,
  ],
  'positions beyond 32 bits': ['FlashAttn', alike([0, 1, 2 ** 31, 1]), /token count of Q must be at most 1073741824/],
  'one token whose state would fill the memory': ['LinearAttn', alike([1, 1, 1, 2 ** 14]), /state of a head must be/],
  'one token that would take hours to factorise': ['SVDAttn', alike([1, 1, 1, 8192]), /K or H must be at most 1024/],
};

describe('the kernels, given bad input,', () => {
  for (const [title, [name, shapes, message]] of Object.entries(refusedEverywhere)) {
    it(`refuse ${title}`, () => assert.rejects(run(name, shapes), message));
  }

  it('take empty inputs of the sizes that models have', async () => {
    const [first] = await run('FlashAttn', { ...alike([64, 32, 0, 128]), Q: [64, 32, 1, 128] });
    assert.ok(first.size === 64 * 32 * 128 && first.data.every((x) => x === 0));
    const [none] = await run('FlashAttn', alike([0, 32, 2 ** 17, 128]));
    assert.deepEqual(none.dims, [0, 32, 2 ** 17, 128]);
  });

  it('refuse scratch memory out of all proportion to the inputs', async () => {
    const shapes = { ...alike([1, 1, 2 ** 15, 1]), Q: [1, 1, 2 ** 16, 1] };
    await assert.rejects(run('BlockSparseAttn', shapes, { block: 1 }), /scratch memory must be at most/);
  });

  it('refuse to put out a state that no input has the size of', async () => {
    const result = run('LinearAttn', alike([1, 1, 0, 4096]), {}, ['float32', 'float32']);
    await assert.rejects(result, /input past_state must be .*, but is missing/);
  });

  it('refuse a state without heads, whose length they would leave unwritten', async () => {
    const rows = [1, 0, 3, 1];
    const shapes = { ...alike([1, 0, 1, 1]), codebook: [0, 1, 1], past_keys: rows, past_values: rows };
    const inputs = mapValues({ ...shapes, past_counts: [1, 0, 1] }, ones);
    inputs.past_length = { type: 'int64', dims: [1], data: [0] };
    const outputs = ['float32', 'float32', 'float32', 'float32', 'int64'];
    const call = { operator: named('VQAttn'), inputs, attributes: { codes: 1, block: 1, causal: 1 }, outputs };
    await assert.rejects(runRaw(call, withKernels), /K must have a head/);
  });

  it('say which output has no name', async () => {
    const result = run('PartialAttn', alike([1, 1, 1, 1]), {}, ['float32', undefined]);
    await assert.rejects(result, /output 1 must be named/);
  });

  it('refuse the same shapes on WebGPU', async function () {
    const adapter = await requestAdapter();
    if (typeof adapter === 'string') this.skip();
    const backend = new DawnBackend(await adapter.requestDevice());
    try {
      for (const [name, shapes, message] of Object.values(refusedEverywhere)) {
        await assert.rejects(backend.call(name, mapValues(shapes, ones)), message);
      }
    } finally {
      backend.device.destroy();
    }
  });
});
