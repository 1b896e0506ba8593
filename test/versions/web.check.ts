import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { valueInfo } from '../../builder/builder.js';
import { Model } from '../../builder/model.js';
import { mapValues } from '../../common/records.js';
import { assertSameOutputs, run as runInNode } from '../support/run.js';
import { describeInBrowser, installApp, openPage, serveApp } from '../web/browser.js';

const jobs = JSON.parse(readFileSync(process.env.ATTNPACK_JOBS, 'utf8'));

/** Exports whose sites differ from one another, an encoder, and every stored model of format 2. */
const onStock = /^exports\/(gemma2|bartdecoder|whisperdecoder|bertv4-ts11|t5decoder)|^format-2/;
/** Shaders compile slowly on a software adapter, so only these go through the provider. */
const onProvider = /^(exports\/(gemma2|bartdecoder)|models\/HyperAttn|format-2\/FlashAttn)/;

/**
 * Makes the results of Sin and Cos inputs, and computes them on the CPU. WGSL lets them be 5e-4 off, which would hide
 * a fault of ours: that alone moves Gemma 2's logits by 1.4e-4.
 */
async function withExactSines(path, inputs) {
  const model = Model.decode(readFileSync(path));
  const { graph } = model.proto;
  const isWave = ({ opType }) => opType === 'Sin' || opType === 'Cos';
  const names = graph.node.filter(isWave).map(({ output }) => output[0]);
  if (!names.length) return [readFileSync(path), inputs];

  const probe = model.clone();
  probe.proto.graph.output = names.map((name) => valueInfo(name, 'float32'));
  const waves = mapValues(await runInNode(probe, inputs), (tensor) => ({ ...tensor, data: Array.from(tensor.data) }));
  graph.node = graph.node.filter((node) => !isWave(node));
  graph.input = [...graph.input, ...names.map((name) => valueInfo(name, 'float32', waves[name].dims))];
  return [Buffer.from(model.encode()), { ...inputs, ...waves }];
}

describeInBrowser('onnxruntime-web', () => {
  let page;
  before(async () => {
    page = await openPage(await serveApp(installApp('versions', { 'onnxruntime-web': process.env.ATTNPACK_ORT })));
    await page.waitForFunction('globalThis.runModel');
  });
  after(() => page.finish());

  const run = (file, inputs, provider) =>
    page.evaluate((args) => globalThis.runModel(...args), [file.toString('base64'), inputs, provider]);

  it('is the version that was asked for', async () => {
    assert.equal(await page.evaluate('globalThis.version'), process.env.ATTNPACK_ORT_VERSION);
  });

  for (const { name, cases, tolerance, portable } of jobs.filter((job) => onStock.test(job.name))) {
    it(`${name} in WebAssembly`, async () => {
      const [{ inputs, outputs }] = cases;
      assertSameOutputs((await run(readFileSync(portable), inputs, 'wasm')).outputs, outputs, tolerance);
    });
  }

  for (const { name, cases, tolerance, portable, format1 } of jobs.filter((job) => onProvider.test(job.name))) {
    it(`${name} on the provider`, async () => {
      const [{ inputs, outputs }] = cases;
      const { outputs: actual, how } = await run(...(await withExactSines(format1 ?? portable, inputs)), 'attnpack');
      assertSameOutputs(actual, outputs, tolerance);
      assert.ok(how.kernels.length);
      assert.deepEqual(how.portable, []);
    });
  }
});
