import assert from 'node:assert/strict';
import { resolveMetric } from '../../measure/metrics.js';
import { Spool } from '../../tune/spool.js';

const floats = (dims, ...values) => ({ type: 'float32', dims, data: Float32Array.from(values) });
const measure = (options, actual, original, feeds = {}) =>
  resolveMetric(options)(actual, original, { name: 'sample', feeds });
const near = (actual, expected) => assert.ok(Math.abs(actual - expected) < 1e-6, `${actual} is not ${expected}`);

describe('metrics', () => {
  const rows = (...values) => ({ y: floats([2, 2], ...values) });

  it('have their textbook values', async () => {
    near(await measure({}, rows(3, 4, 0, 1), rows(3, 4, 0, 0)), 0.2);
    near(await measure({ metric: 'cosine' }, rows(2, 0, 1, 1), rows(1, 0, 1, 0)), (1 - Math.SQRT1_2) / 2);
    near(await measure({ metric: 'top1' }, rows(1, 2, 5, 0), rows(2, 1, 9, 1)), 0.5);
    const divergence = 0.5 * Math.log(0.5 / 0.25) + 0.5 * Math.log(0.5 / 0.75);
    near(await measure({ metric: 'kl' }, rows(0.25, 0.75, 0.5, 0.5), rows(0.5, 0.5, 0.5, 0.5)), divergence / 2);
    near(await measure({ metric: 'kl' }, rows(7, 7 + Math.log(3), 3, 3), rows(-1, -1, 2, 2)), divergence / 2);
  });

  it('never let a NaN pass', async () => {
    for (const metric of ['relative', 'cosine', 'kl', 'top1', () => NaN]) {
      assert.equal(await measure({ metric }, rows(2, NaN, 2, 1), rows(2, 1, 2, 1)), Infinity);
    }
  });

  it('judge the chosen outputs, and for top1 by default the first', async () => {
    const [actual, original] = [floats([2], 1, 2), floats([2], 2, 1)].map((cache) => ({
      logits: floats([2], 1, 0),
      cache,
    }));
    assert.equal(await measure({ metric: 'top1' }, actual, original), 0);
    assert.equal(await measure({ metric: 'top1', outputs: ['cache'] }, actual, original), 1);
    await assert.rejects(measure({ outputs: ['other'] }, actual, original), /no output "other"/);
  });

  it('leave padded positions out on request', async () => {
    const feeds = { mask: { type: 'int64', dims: [1, 3], data: BigInt64Array.of(0n, 1n, 1n) } };
    const [actual, original] = [{ y: floats([1, 3, 1], 99, 3, 5) }, { y: floats([1, 3, 1], 0, 3, 4) }];
    near(await measure({ ignorePadding: 'mask' }, actual, original, feeds), 0.2);
    assert.ok((await measure({}, actual, original, feeds)) > 10);
    await assert.rejects(measure({ ignorePadding: 'pad' }, actual, original, feeds), /no input "pad"/);
  });
});

describe('the spool', () => {
  it('gives back tensors that are too large to keep in memory, and then removes them', async () => {
    const data = new Float32Array(2 ** 25 + 1).fill(3, -2);
    const load = await Spool.use(async (spool) => {
      const kept = spool.keep({
        big: { type: 'float32', dims: [data.length], data },
        words: { type: 'string', dims: [1], data: ['a'] },
      });
      assert.deepEqual([kept().big.data, kept().words.data], [data, ['a']]);
      return kept;
    });
    assert.throws(load, /ENOENT/);
  });
});
