import assert from 'node:assert/strict';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { fit } from '../../tune/fit.js';
import { Reservoir } from '../../tune/reservoir.js';
import { attentionModel as spelled } from '../rewriter/support.js';
import { scratchFolder } from '../support/files.js';
import { seeded, tensor } from '../support/random.js';
import { toOrt } from '../support/run.js';
import { lowest } from '../support/tensors.js';
import { attentionModel, externalise } from './support.js';

describe('fitting on samples', () => {
  const { write } = scratchFolder();
  async function fitted(model, feedsList, options = {}) {
    const path = write('model.onnx', model.encode());
    const data = feedsList.map((feeds) => ({
      name: 'sample',
      feeds: Object.fromEntries(Object.entries(feeds).map(([name, x]) => [name, toOrt(x)])),
    }));
    return fit(path, await loadModel(path), { op: 'VQAttn', set: { codes: 2 }, data, notify: assert.fail, ...options });
  }

  it('sees the keys of each head, and none of the padding', async () => {
    const { model, feeds } = spelled(({ scores, finish, real }) => finish(real().where(scores(), lowest)), {
      lengths: [[9, 9]],
    });
    const k = tensor('float32', [3, 4, 9, 8], (b, h, j) => (feeds[0].pad.data[b * 9 + j] ? h + (j % 2) * 10 : 999));
    const { codebook } = (await fitted(model, [{ ...feeds[0], k }]))[0];
    const codes = [0, 1, 2, 3].map((h) =>
      [0, 8].map((at) => Math.round(codebook.data[h * 16 + at])).sort((a, b) => a - b),
    );
    assert.deepEqual(codes, [
      [0, 10],
      [1, 11],
      [2, 12],
      [3, 13],
    ]);
  });

  it('gives the same with so little memory that each site needs its own pass, and with external weights', async () => {
    const feeds = [1, 2].map((seed) => ({ x: seeded(seed).floats([1, 2, 30, 8]) }));
    const expected = await fitted(attentionModel(), feeds);
    const model = attentionModel();
    write('weights.bin', externalise(model, 'weights.bin'));
    assert.deepEqual(await fitted(model, feeds, { memory: 1 }), expected);
    assert.equal(rewrite(attentionModel(), { op: 'VQAttn', set: { codes: 2 }, fitted: expected }).sites.length, 2);
  });

  it('reaches sites in the branches of an If, and names one that no sample reaches', async () => {
    const { model, feeds } = spelled(({ b, q, scores, finish }) =>
      b.branch(q.dim(2).greater(1), ...[1, 2].map((scale) => () => finish(scores().mul(scale)))),
    );
    assert.deepEqual(Object.keys(await fitted(model, feeds)), ['0', '1']);
    await assert.rejects(fitted(model, feeds.slice(0, 1)), /no sample brings finite, unpadded tokens to site 1/);
  });

  it('is asked for by a rewrite that has no codebook', () => {
    assert.throws(() => rewrite(attentionModel(), { op: 'VQAttn' }), /needs the input "codebook".*--data/);
  });

  it('draws evenly from more tokens than it keeps', () => {
    const reservoir = new Reservoir(500);
    for (let sample = 0; sample < 10; sample++) reservoir.add([1000, 1, 1], new Float32Array(1000).fill(sample));
    const { dims, data } = reservoir.tensor();
    assert.deepEqual(dims, [1, 500, 1]);
    for (let sample = 0; sample < 10; sample++) assert.ok(Math.abs(data.filter((x) => x === sample).length - 50) < 25);
  });
});
