import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { externalRange, externalTensors } from '../../builder/onnx/external-data.js';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { decodeLine, ocrModelPath, renderLine } from '../../scripts/models/ocr.js';
import { defaultTolerance } from '../../measure/model-traits.js';
import { assertSameOutputs, relativeError, runEach as runInNode } from '../support/run.js';
import { describeInBrowser, inProject } from './browser.js';
import { stockWebGpu, useKit } from './kit.js';

function externalDataOf(model, path) {
  const files = new Set(externalTensors(model.proto).map((tensor) => externalRange(tensor).location));
  return [...files].map((name) => ({ path: name, data: new Uint8Array(readFileSync(join(dirname(path), name))) }));
}

describeInBrowser('rewritten models in the browser', () => {
  const { runEach } = useKit();

  /** The original runs on the same adapter: WGSL's sine, for one, may be 5e-4 from that of a CPU. */
  async function compare(test, path, feeds) {
    const original = await loadModel(path);
    const externalData = externalDataOf(original, path);
    const { model, sites } = rewrite(original);
    const stock = await runEach(original, feeds, { ...stockWebGpu, externalData }).catch((error) => {
      if (!/OrtRun|Can't create a session|WebGPU: /.test(error.message)) throw error;
      test.test.title += ` (stock WebGPU cannot run it: ${error.message.split('\n')[0].slice(-120)})`;
      test.skip();
    });
    const { results, readbacks, report } = await runEach(model, feeds, { externalData });
    const { maxError } = defaultTolerance(original);
    (await runInNode(path, feeds)).forEach((onCpu, at) => {
      const isStockWrong = Object.keys(onCpu).some(
        (name) => relativeError(stock.results[at][name], onCpu[name]) > 0.05,
      );
      if (isStockWrong) test.test.title += ` (stock WebGPU is wrong on case ${at}, so the CPU is the reference)`;
      assertSameOutputs(results[at], isStockWrong ? onCpu : stock.results[at], maxError, `case ${at},`);
    });
    const hasKernel = ({ within, spelling }) => !within.length && !spelling.endsWith('GroupQueryAttention');
    assert.equal(report.kernels.length, sites.filter(hasKernel).length, JSON.stringify(report));
    assert.equal(report.kernels.length + report.portable.length, sites.length);
    const exceeds = (baseline) => readbacks.some((count, at) => count > baseline.readbacks[at]);
    if (exceeds(stock)) {
      // ORT may put a standard node of the rewritten graph on the CPU, whether that graph is cut or not.
      const uncut = await runEach(model, feeds, { ...stockWebGpu, externalData });
      test.test.title += ` (readbacks: ${stock.readbacks[0]} originally, ${uncut.readbacks[0]} uncut, ${readbacks[0]} cut)`;
      assert.ok(!exceeds(uncut), `readbacks: ${readbacks}, against ${uncut.readbacks}`);
    }
    return results;
  }

  const folders = { fixtures: inProject('test/fixtures/exports'), ATTNPACK_ZOO: process.env.ATTNPACK_ZOO };
  for (const [title, folder] of Object.entries(folders)) {
    describe(title, () => {
      if (!folder) it('is not set');
      for (const name of folder ? readdirSync(folder).filter((file) => file.endsWith('.onnx')) : []) {
        it(name, function () {
          const { cases } = JSON.parse(readFileSync(join(folder, name.replace(/onnx$/, 'json')), 'utf8'));
          const feeds = cases.map(({ inputs }) => inputs);
          return compare(this, join(folder, name), feeds);
        });
      }
    });
  }

  it('PP-OCRv4 reads the same line', async function () {
    const { type, dims, data } = renderLine('whale');
    const [outputs] = await compare(this, ocrModelPath, [{ x: { type, dims, data } }]);
    assert.equal(decodeLine(Object.values(outputs)[0]), 'whale');
  });
});
