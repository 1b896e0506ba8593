import assert from 'node:assert/strict';
import { GroupSoftmax, rewrite } from '../../index.js';
import { kernelOperators } from '../../ops/kernels.js';
import { casesFor, modelOf } from '../ops/harness.js';
import { qkv } from '../ops/cases/shared.js';
import { withoutBodies } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose, assertSameOutputs, run } from '../support/run.js';
import { describeInBrowser } from './browser.js';
import { stockWebGpu, useKit } from './kit.js';
import * as models from './models.js';

describeInBrowser('GPU traffic and memory', () => {
  const { inPage, runEach } = useKit();
  const staying = { preferredOutputLocation: 'gpu-buffer' };

  for (const operator of kernelOperators) {
    it(`${operator.name} reads nothing back`, async () => {
      const attributes = 'causal' in operator.attributes ? { causal: 1 } : {};
      const { draw } = await casesFor(operator);
      const { model, feeds } = modelOf(operator, draw?.(0) ?? { inputs: qkv(seeded(0), { queries: 160 }), attributes });
      assert.deepEqual((await runEach(withoutBodies(model), [feeds], staying)).readbacks, [0]);
    });
  }

  it('cuts read nothing back, and the counter sees an output that is', async () => {
    const { model, feeds } = models.skipping();
    assert.deepEqual((await runEach(withoutBodies(model), feeds, staying)).readbacks, [0, 0]);
    assert.deepEqual((await runEach(withoutBodies(model), feeds)).readbacks, [2, 2]);
  });

  it('200 runs, some of which fail, leave the live buffers level', async () => {
    const model = withoutBodies(rewrite(models.decoder()).model);
    const feeds = [models.decoderFeeds(3, 0), models.decoderFeeds(1, 3)];
    const bad = { ...feeds[1], 'past_key_values.1.value': seeded(0).floats([1, 2, 7, 8]) };
    const counts = await inPage(
      ({ using, unpack, gpu, failure }, { model, feeds, bad }) =>
        using(model, { preferredOutputLocation: { 'present.0.key': 'gpu-buffer' } }, async (session) => {
          const counts = [];
          for (let turn = 1; turn <= 220; turn++) {
            if (turn % 10 === 5) await failure(session.run(unpack(bad)));
            (await session.run(unpack(feeds[turn % 2])))['present.0.key'].dispose();
            if (turn % 20 === 0) counts.push(gpu.live.size);
          }
          return counts;
        }),
      { model, feeds, bad },
    );
    assert.ok(counts[0] > 0);
    assert.deepEqual(counts, Array(11).fill(counts[0]));
  });

  it('runs GroupSoftmax on 16,384 tokens, where the unfused model cannot allocate its scores', async () => {
    const [random, dims] = [seeded(0), [1, 8, 16384, 4]];
    // With no more distinct keys than groups, grouping loses nothing, and 4 keys have the same attention as all.
    const [keys, values] = [random.floats([1, 8, 4, 4], 2), random.floats([1, 8, 4, 4])];
    const spread = ({ data }) => tensor('float32', dims, (_, h, j, c) => data[16 * h + 4 * (j >> 12) + c]);
    const feeds = { Q: random.floats(dims), K: spread(keys), V: spread(values) };
    const grouped = withoutBodies(models.attentionOnly(GroupSoftmax, { groups: 8, iterations: 1, scale: 1 }));
    const [{ O }] = (await runEach(grouped, [feeds])).results;
    assertClose(O, (await run(models.attentionOnly('unfused'), { Q: feeds.Q, K: keys, V: values })).O, 1e-4);
    await assert.rejects(runEach(models.attentionOnly('unfused'), [feeds], stockWebGpu), /size|alloc|overflow|memory/i);
  });
});

describeInBrowser('the life of the device', () => {
  const { inPage } = useKit({ own: true });

  /** The bytes of the live buffers after one run. */
  const bytesAfter = (model, feeds) =>
    inPage(
      ({ using, unpack, gpu }, { model, feeds }) => {
        gpu.live.clear();
        return using(model, {}, async (session) => {
          await session.run(unpack(feeds));
          return [...gpu.live].reduce((sum, { size }) => sum + size, 0);
        });
      },
      { model, feeds },
    );

  it('holds a weight once, however many parts read it', async () => {
    const feeds = { x: seeded(0).floats([1, 1, 256]) };
    const [weight, bytes] = [4 * 256 * 256, await bytesAfter(models.sharing(256, 6).model, feeds)];
    assert.ok(bytes >= 2 * weight && bytes < 4 * weight, `${bytes / weight} times the weight`);
  });

  it('frees values as it goes, so that more layers take no more memory', async () => {
    const layered = (layers) =>
      models.modelOfX(({ x, attend }) => ({
        y: Array.from({ length: layers }).reduce((y) => attend(y).apply('Tanh'), x),
      })).model;
    const feeds = { x: seeded(0).floats([512, 4, 8]) };
    const [few, many] = [await bytesAfter(layered(2), feeds), await bytesAfter(layered(8), feeds)];
    assert.ok(many - few < 4 * 512 * 4 * 8, `${few} bytes, then ${many}`);
  });

  it('keeps an output readable after release, and lets the device go with it', async () => {
    const x = seeded(0).floats([1, 2, 5, 4]);
    const feeds = { Q: x, K: x, V: x };
    const { outputs, reason } = await inPage(
      async ({ ort, using, unpack, pack }, { model, feeds }) => {
        const kept = await using(model, { preferredOutputLocation: 'gpu-buffer' }, (s) => s.run(unpack(feeds)));
        return { outputs: await pack(kept), reason: (await (await ort.env.webgpu.device).lost).reason };
      },
      { model: models.attentionOnly(), feeds },
    );
    assertSameOutputs(outputs, await run(models.attentionOnly(), feeds), 1e-5);
    assert.equal(reason, 'destroyed');
  });

  it('reports a buffer that could not be allocated, and does not use it again', async () => {
    const x = seeded(0).floats([1, 2, 5, 4]);
    const [model, feeds] = [models.attentionOnly(), { Q: x, K: x, V: x }];
    const { error, outputs } = await inPage(
      async ({ ort, open, unpack, pack, failure }, { model, feeds }) => {
        const session = await open(model, { preferredOutputLocation: 'gpu-buffer' });
        const device = await ort.env.webgpu.device;
        // The next buffer is invalid, as it is when memory runs out.
        device.createBuffer = function (descriptor) {
          delete device.createBuffer;
          return device.createBuffer({ ...descriptor, usage: 0 });
        };
        const error = await failure(session.run(unpack(feeds)));
        return {
          error,
          outputs: await session
            .run(unpack(feeds))
            .then(pack)
            .finally(() => session.release()),
        };
      },
      { model, feeds },
    );
    assert.match(error, /kernels failed on the GPU/);
    assertSameOutputs(outputs, await run(model, feeds), 1e-5);
  });

  it("gives the driver's reason for a failure, not the invalid call that follows it", async () => {
    const x = seeded(0).floats([1, 2, 5, 4]);
    const error = await inPage(
      async ({ ort, open, unpack, failure }, { model, feeds }) => {
        const session = await open(model);
        const device = await ort.env.webgpu.device;
        // No shader makes a software adapter fail, so the scopes are mocked.
        const messages = { internal: 'the shader did not compile', validation: 'invalid pipeline' };
        const scopes = [];
        device.pushErrorScope = (filter) => scopes.push(messages[filter] && { message: messages[filter] });
        device.popErrorScope = async () => scopes.pop();
        const error = await failure(session.run(unpack(feeds)));
        delete device.pushErrorScope;
        delete device.popErrorScope;
        await session.release();
        return error;
      },
      { model: models.attentionOnly(), feeds: { Q: x, K: x, V: x } },
    );
    assert.match(error, /kernels failed on the GPU: the shader did not compile/);
  });

  it('names a lost device, and recovers once the sessions are made anew', async () => {
    const { model, feeds } = models.skipping();
    const { errors, results } = await inPage(
      async ({ ort, open, unpack, failure, runEach }, { model, feeds }) => {
        const session = await open(model);
        await session.run(unpack(feeds));
        (await ort.env.webgpu.device).destroy();
        const attempts = [session.run(unpack(feeds)), session.run(unpack(feeds)), open(model)];
        const errors = await Promise.all(attempts.map(failure));
        await session.release();
        return { errors, ...(await runEach({ model, feedsList: [feeds], options: {} })) };
      },
      { model, feeds: feeds[0] },
    );
    for (const error of errors) assert.match(error, /The GPU device was lost/);
    assertSameOutputs(results[0], await run(model, feeds[0]), 1e-5);
  });
});
