import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { assertSameOutputs } from '../support/run.js';
import { describeInBrowser, installApp, openPage, serveApp } from '../web/browser.js';

const jobs = JSON.parse(readFileSync(process.env.ATTNPACK_JOBS, 'utf8'));

/** Exports whose sites differ from one another, an encoder, and every stored model of format 2. */
const onStock = /^exports\/(gemma2|bartdecoder|whisperdecoder|bertv4-ts11|t5decoder)|^format-2/;
/**
 * Shaders compile slowly on a software adapter, so only these go through the provider. None has rotary positions:
 * WGSL's sine may be 5e-4 from a CPU's, and this version's stock WebGPU gets Gemma 2 wrong, so it is no reference.
 */
const onProvider = /^(exports\/bartdecoder|models\/HyperAttn|format-2\/FlashAttn)/;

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

  for (const { name, cases, tolerance, portable, format1 } of jobs.filter((job) => onProvider.test(job.name))) {
    it(`${name} on the provider`, async () => {
      const [{ inputs, outputs }] = cases;
      const { outputs: actual, how } = await run(format1 ?? portable, inputs, 'attnpack');
      assertSameOutputs(actual, outputs, tolerance);
      assert.ok(how.kernels.length);
      assert.deepEqual(how.portable, []);
    });
  }
});
