import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { assertSameOutputs } from '../support/run.js';
import { describeInBrowser, installApp, openPage, serveApp } from '../web/browser.js';

const jobs = JSON.parse(readFileSync(process.env.ATTNPACK_JOBS, 'utf8'));

/** Exports whose sites differ from one another, an encoder, and every stored model of format 2. */
const onStock = /^exports\/(gemma2|bartdecoder|whisperdecoder|bertv4-ts11|t5decoder)|^format-2/;
/** Shaders compile slowly on a software adapter, so only these go through the provider. */
const onProvider = /^(exports\/gemma2|models\/HyperAttn|format-2\/FlashAttn)/;

describeInBrowser('onnxruntime-web', () => {
  let page;
  before(async () => {
    page = await openPage(await serveApp(installApp('versions', { 'onnxruntime-web': process.env.ATTNPACK_ORT })));
    await page.waitForFunction('globalThis.runModel');
  });
  after(() => page.finish());

  const run = (path, inputs, provider) =>
    page.evaluate((args) => globalThis.runModel(...args), [readFileSync(path, 'base64'), inputs, provider]);

  it('is the version that was asked for', async () => {
    assert.equal(await page.evaluate('globalThis.version'), process.env.ATTNPACK_ORT_VERSION);
  });

  for (const { name, cases, tolerance, portable } of jobs.filter((job) => onStock.test(job.name))) {
    it(`${name} in WebAssembly`, async () => {
      const [{ inputs, outputs }] = cases;
      assertSameOutputs((await run(portable, inputs, 'wasm')).outputs, outputs, tolerance);
    });
  }

  for (const { name, cases, tolerance, original, portable, format1 } of jobs.filter((job) =>
    onProvider.test(job.name),
  )) {
    it(`${name} on the provider`, async () => {
      const [{ inputs, outputs }] = cases;
      // A GPU's sines and tangents are coarser than a CPU's, so an export is held to its original on the GPU.
      const expected = original ? (await run(original, inputs, 'webgpu')).outputs : outputs;
      const { outputs: actual, how } = await run(format1 ?? portable, inputs, 'attnpack');
      assertSameOutputs(actual, expected, tolerance);
      assert.ok(how.kernels.length);
      assert.deepEqual(how.portable, []);
    });
  }
});
