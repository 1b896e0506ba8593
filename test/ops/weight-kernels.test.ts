// What conformance does not reach in the kernels of ThresholdAttn and BucketSums: bad input.
import assert from 'node:assert/strict';
import { EntmaxAttn, InfiniteAttn, YosoAttn } from '../../index.js';
import { matrixRows } from '../../ops/shared/reference/attention.js';
import { BucketSums } from '../../ops/inner/bucket-sums/index.js';
import { ThresholdAttn } from '../../ops/inner/threshold-attn/index.js';
import { cpu, portable } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { qkv } from './cases/shared.js';
import { runOn } from './harness.js';
import { DawnBackend, requestAdapter } from './webgpu-backend.js';

const random = seeded(1);
const inputs = qkv(random, { queries: 5, channels: 3 });
const square = tensor('bool', [5, 5], () => true);
const tags = (rows, width) => random.floats([1, 2, rows, width]);

async function assertRefusals(backend) {
  for (const [operator, wrong, message] of [
    [ThresholdAttn, { mask: square }, /shape of mask must be \[batch, 1, 1, keys\]/],
    [BucketSums, { mask: square }, /shape of mask must be \[batch, 1, 1, keys\]/],
    [ThresholdAttn, { query_tags: tags(5, 1), key_tags: tags(5, 1) }, /query_tags must be .*2 or more/],
    [ThresholdAttn, { query_tags: tags(4, 2), key_tags: tags(5, 2) }, /query_tags must be \[1, 2, 5, 2\]/],
    [ThresholdAttn, { query_tags: tags(5, 2), key_tags: tags(5, 3) }, /key_tags must be \[1, 2, 5, 2\]/],
    [BucketSums, { past_tables: tags(512, 3) }, /past_tables must be .* = \[1, 2, 1536, 3\]/],
    [BucketSums, { Q: tags(5, 0), K: tags(5, 0) }, /hash count must be 1 to 1024, but is 0/],
  ]) {
    await assert.rejects(
      runOn(backend, operator, { inputs: { ...inputs, ...wrong }, attributes: { causal: 1 } }),
      message,
    );
  }
}

describe('the kernels of ThresholdAttn and BucketSums', () => {
  it('name the input whose shape is wrong', () => assertRefusals(cpu()));

  it('keep a NaN in a query to its own row', async () => {
    const Q = { ...inputs.Q, data: inputs.Q.data.with(0, NaN) };
    const rows = matrixRows(await runOn(cpu(), ThresholdAttn, { inputs: { ...inputs, Q } }));
    assert.deepEqual(
      rows.map((row) => row.some(Number.isNaN)),
      [true, false, false, false, false],
    );
  });

  describe('on WebGPU', () => {
    let backend;
    before(async function () {
      const adapter = await requestAdapter();
      if (typeof adapter === 'string') this.skip();
      backend = new DawnBackend(await adapter.requestDevice());
    });
    after(() => backend?.device.destroy());

    it('name the input whose shape is wrong', () => assertRefusals(backend));
  });
});

for (const operator of [EntmaxAttn, InfiniteAttn, YosoAttn]) {
  it(`${operator.name} fails on a mask that is not key padding`, async () => {
    for (const backend of [portable, cpu()]) {
      await assert.rejects(
        runOn(backend, operator, { inputs: { ...inputs, mask: square } }),
        /mask must be key padding/,
      );
    }
  });
}
