import assert from 'node:assert/strict';
import { rewrite } from '../../index.js';
import { withoutBodies } from '../support/backends.js';
import { seeded } from '../support/random.js';
import { assertClose, assertSameOutputs, run, runEach as runInNode } from '../support/run.js';
import { describeInBrowser } from './browser.js';
import { useKit } from './kit.js';
import * as models from './models.js';

const fast = () => withoutBodies(rewrite(models.decoder()).model);

describeInBrowser('sessions in the browser', () => {
  const { inPage, runEach } = useKit();

  async function runAndCompare({ model, feeds }, options) {
    const { results, report } = await runEach(model, feeds, options);
    (await runInNode(model, feeds, options)).forEach((expected, at) => assertSameOutputs(results[at], expected, 1e-5));
    return report;
  }

  it('runs changing shapes, with values that skip a part', async () => {
    const { provider, parts, kernels, portable } = await runAndCompare(models.skipping());
    assert.deepEqual([provider, parts, kernels.length, portable], ['webgpu', 3, 2, []]);
  });

  it("asks ORT for the type of an unknown operator's result", async () => {
    assert.equal((await runAndCompare(models.withUnknownOperator())).kernels.length, 2);
  });

  for (const [make, reason] of [
    [models.withBranch, /subgraph/],
    [models.withSequence, /cannot be cut there: "SequenceConstruct/],
  ]) {
    it(`runs and reports a portable body beside a kernel: ${make.name}`, async () => {
      const { kernels, portable } = await runAndCompare(make());
      assert.deepEqual([kernels.length, portable.length, portable[0].op], [1, 1, 'FlashAttn']);
      assert.match(portable[0].reason, reason);
    });
  }

  it('runs a model that has none of our nodes', async () => {
    const report = await runAndCompare({ model: models.decoder(), feeds: [models.decoderFeeds(3, 2)] });
    assert.deepEqual(report, { provider: 'webgpu', parts: 1, kernels: [], portable: [] });
  });

  it('gives outputs that are a feed or a weight, and a kernel a stored input', async () => {
    const bias = seeded(0).floats([1, 2, 1, 1]);
    const example = models.modelOfX(({ b, x, attend }) => ({ y: attend(x, { bias: b.weight('bias', bias) }) }));
    const { graph } = example.model.proto;
    graph.output.push(graph.input[0], { name: 'bias' });
    await runAndCompare(example);
  });

  it('reads external data from bytes, a Blob or a URL, and names a missing or short file', async () => {
    const { model, feeds } = models.sharing(64, 2);
    const expected = await run(model, feeds[0]);
    const data = models.externalise(model, 'weights.bin');
    const { results, errors } = await inPage(
      async ({ runEach, open, failure }, { model, data, feedsList }) => {
        const options = (source) => ({ externalData: [{ path: './weights.bin', data: source }] });
        const results = [];
        for (const source of [data, data.buffer, new Blob([data]), URL.createObjectURL(new Blob([data]))]) {
          results.push(...(await runEach({ model, feedsList, options: options(source) })).results);
        }
        return { results, errors: [await failure(open(model)), await failure(open(model, options(data.slice(4))))] };
      },
      { model, data, feedsList: [feeds[0]] },
    );
    assert.equal(results.length, 4);
    for (const outputs of results) assertSameOutputs(outputs, expected, 1e-5);
    assert.match(errors[0], /keeps weights in "weights.bin"/);
    assert.match(errors[1], /truncated/);
  });

  it('keeps a cache on the GPU from step to step, and reads back only the logits', async () => {
    const steps = [models.decoderFeeds(4, 0), ...[4, 5, 6].map((past) => models.decoderFeeds(1, past))];
    const [ours, stock] = await inPage(
      async ({ using, unpack, pack, gpu }, { runs, steps }) => {
        const decode = async (session) => {
          const log = [];
          let cache = {};
          for (const feeds of steps) {
            const before = gpu.readbacks;
            const { logits, ...present } = await session.run({ ...unpack(feeds), ...cache });
            const readbacks = gpu.readbacks - before;
            log.push({ readbacks, at: Object.values(present).map((x) => x.location), ...(await pack({ logits })) });
            for (const old of Object.values(cache)) old.dispose();
            cache = Object.fromEntries(
              Object.entries(present).map(([name, x]) => [name.replace('present', 'past_key_values'), x]),
            );
          }
          for (const old of Object.values(cache)) old.dispose();
          return log;
        };
        const present = Object.keys(steps[0]).slice(2);
        const preferredOutputLocation = Object.fromEntries(
          present.map((name) => [name.replace('past_key_values', 'present'), 'gpu-buffer']),
        );
        const logs = [];
        for (const [provider, model] of runs) {
          logs.push(await using(model, { executionProviders: [provider], preferredOutputLocation }, decode));
        }
        return logs;
      },
      { runs: Object.entries({ attnpack: fast(), webgpu: models.decoder() }), steps },
    );
    ours.forEach(({ readbacks, at, logits }, step) => {
      assert.deepEqual(at, Array(4).fill('gpu-buffer'));
      assert.equal(readbacks, 1);
      assertClose(logits, stock[step].logits, 1e-5);
    });
  });

  it('takes and gives GPU tensors at a kernel, and fills preallocated outputs', async () => {
    const x = seeded(0).floats([1, 2, 5, 3]);
    const expected = (await run(models.attentionOnly(), { Q: x, K: x, V: x })).O;
    const twice = (await run(models.attentionOnly(), { Q: expected, K: x, V: x })).O;
    const result = await inPage(
      ({ ort, using, unpack, pack, gpu, failure }, { model, x }) =>
        using(model, { preferredOutputLocation: 'gpu-buffer' }, async (session) => {
          const feeds = unpack({ Q: x, K: x, V: x });
          const before = gpu.readbacks;
          const { O } = await session.run(feeds);
          const chained = (await session.run({ ...feeds, Q: O })).O;
          const same = (await session.run({ ...feeds, Q: chained }, { O })).O === O;
          await session.run(feeds, { O });
          const readbacks = gpu.readbacks - before;
          const onCpu = new ort.Tensor('float32', new Float32Array(30), x.dims);
          await session.run(feeds, { O: onCpu });
          const error = await failure(session.run(feeds, { O: new ort.Tensor('float32', [0]) }));
          return { readbacks, same, error, ...(await pack({ O, chained, onCpu })) };
        }),
      { model: models.attentionOnly(), x },
    );
    assert.deepEqual([result.readbacks, result.same], [0, true]);
    assertClose(result.chained, twice, 1e-5);
    for (const name of ['O', 'onCpu']) assertClose(result[name], expected, 1e-5, name);
    assert.match(result.error, /output 'O' is float32 \[1,2,5,3\], not float32 \[1\]/);
  });

  it('gives only the outputs that are fetched', async () => {
    const { model, feeds } = models.skipping();
    const outputs = await inPage(
      ({ using, unpack, pack }, { model, feeds }) =>
        using(model, {}, async (session) => pack(await session.run(unpack(feeds), ['first']))),
      { model, feeds: feeds[0] },
    );
    assertSameOutputs(outputs, { first: (await run(model, feeds[0])).first }, 1e-5);
  });

  it('has the names and metadata of a stock session', async () => {
    const [ours, stock] = await inPage(async ({ using }, model) => {
      const describe = (session) => [
        session.inputNames,
        session.outputNames,
        session.inputMetadata,
        session.outputMetadata,
      ];
      const options = { freeDimensionOverrides: { past_sequence_length: 3 } };
      return [
        await using(model, options, describe),
        await using(model, { ...options, executionProviders: ['wasm'] }, describe),
      ];
    }, rewrite(models.decoder()).model);
    assert.deepEqual(ours, stock);
  });

  it('takes concurrent creations, runs and releases', async () => {
    const { model, feeds } = models.skipping();
    const expected = await runInNode(model, feeds);
    const { results, late } = await inPage(
      async ({ open, unpack, pack, failure }, { model, feeds }) => {
        const sessions = await Promise.all([open(model), open(model)]);
        const runs = Array.from({ length: 8 }, (_, at) => sessions[at >> 2].run(unpack(feeds[at % 2])).then(pack));
        await Promise.all([...sessions, ...sessions].map((session) => session.release()));
        return { results: await Promise.all(runs), late: await failure(sessions[0].run(unpack(feeds[0]))) };
      },
      { model, feeds },
    );
    results.forEach((outputs, at) => assertSameOutputs(outputs, expected[at % 2], 1e-5));
    assert.match(late, /released/);
  });

  it('names bad input, and works afterwards', async () => {
    const feeds = models.decoderFeeds(3, 2);
    const changes = [
      { 'past_key_values.0.key': seeded(0).floats([2, 2, 2, 8]) },
      { 'past_key_values.1.value': seeded(0).floats([1, 2, 7, 8]) },
      { input_ids: seeded(0).floats([1, 3]) },
      { stray: feeds.input_ids },
    ];
    const { errors, outputs } = await inPage(
      ({ using, unpack, pack, failure }, { model, feeds, changes }) =>
        using(model, {}, async (session) => {
          const errors = [];
          for (const change of changes) errors.push(await failure(session.run(unpack({ ...feeds, ...change }))));
          return { errors, outputs: await pack(await session.run(unpack(feeds))) };
        }),
      { model: fast(), feeds, changes },
    );
    [/Concat/, /node ".*FlashAttn.*": /, /'input_ids' must be int64/, /invalid input 'stray'/].forEach((pattern, at) =>
      assert.match(errors[at], pattern),
    );
    assertSameOutputs(outputs, await run(models.decoder(), feeds), 1e-5);
  });

  it('refuses what it would not honour', async () => {
    const refusals = [
      [{ executionProviders: ['webgpu', 'attnpack'] }, /Put 'attnpack' first/],
      [{ executionProviders: ['attnpack', 'webnn'] }, /cannot be combined with 'webnn'/],
      [{ executionProviders: [{ name: 'attnpack', device: 'cpu' }] }, /executionProviders\[0\].device/],
      [{ executionProviders: ['attnpack', { name: 'webgpu', preferredLayout: 'NCHW' }] }, /\[1\].preferredLayout/],
      [{ enableGraphCapture: true }, /enableGraphCapture/],
      [{ optimizedModelFilePath: 'a.onnx' }, /does not support sessionOptions.optimizedModelFilePath/],
      [{ preferredOutputLocation: 'ml-tensor' }, /must be cpu or gpu-buffer/],
      [{ graphOptimizationLevel: 'most' }, /unsupported graph optimization level/],
    ];
    const { model, feeds } = models.skipping();
    const errors = await inPage(
      async ({ open, using, unpack, failure, register, report, ort }, { model, feeds, options }) => {
        await register(ort);
        const errors = await Promise.all(options.map((one) => failure(open(model, one))));
        const fallbacks = { executionProviders: ['attnpack', 'webgpu', 'wasm'] };
        return [
          ...errors,
          await failure(using(model, fallbacks, (session) => session.run(unpack(feeds), { speed: 11 }))),
          await failure(using(model, { executionProviders: ['wasm'] }, report)),
          await failure(open('/missing.onnx')),
          await failure(open(new TextEncoder().encode('<!doctype html>'))),
          await failure(register({})),
        ];
      },
      { model, feeds: feeds[0], options: refusals.map(([options]) => options) },
    );
    const others = [/runOptions.speed/, /report\(\) takes/, /HTTP 404/, /HTML page/, /the whole module/];
    [...refusals.map(([, pattern]) => pattern), ...others].forEach((pattern, at) => assert.match(errors[at], pattern));
  });
});

for (const [title, prepare] of Object.entries({
  WebGPU: () => delete Navigator.prototype.gpu,
  'an adapter': () => (GPU.prototype.requestAdapter = async () => null),
})) {
  describeInBrowser(`a browser without ${title}`, () => {
    const { runEach } = useKit({ own: true, prepare });

    it('runs the portable bodies, and says why', async () => {
      const { model, feeds } = models.skipping();
      const { results, report } = await runEach(model, [feeds[0]], { preferredOutputLocation: 'gpu-buffer' });
      assertSameOutputs(results[0], await run(model, feeds[0]), 1e-5);
      assert.deepEqual([report.provider, report.kernels, report.portable.length], ['wasm', [], 2]);
      assert.match(report.portable[0].reason, /WebGPU is not available/);
    });
  });
}
