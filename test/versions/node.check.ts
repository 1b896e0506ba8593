import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { withKernels } from '../support/backends.js';
import { assertSameOutputs, runEach } from '../support/run.js';

const jobs = JSON.parse(readFileSync(process.env.ATTNPACK_JOBS, 'utf8'));

describe('onnxruntime-node', () => {
  it('is the version that was asked for', () => assert.equal(ort.env.versions.node, process.env.ATTNPACK_ORT_VERSION));

  for (const { name, tolerance, cases, original, portable, kernels, format1 } of jobs) {
    it(name, async function () {
      const feeds = cases.map(({ inputs }) => inputs);
      const excuse = async (error) => {
        if (original) await runEach(original, feeds).catch(() => this.skip());
        throw error;
      };
      const assertGives = (results, expected, how) =>
        results.forEach((outputs, at) => assertSameOutputs(outputs, expected[at], tolerance, `${how}, case ${at},`));
      const right = cases.map(({ outputs }) => outputs);

      const stock = await runEach(portable, feeds).catch(excuse);
      assertGives(await runEach(kernels, feeds, withKernels), right, 'kernels');
      if (format1) assertGives(await runEach(format1, feeds, withKernels), right, 'mended');
      try {
        assertGives(stock, right, 'stock');
      } catch (error) {
        if (!original) throw error;
        // A fused site's body calls the original's operator, and so shares that operator's faults.
        assertGives(stock, await runEach(original, feeds), 'stock, against the original on this version');
        console.log(`\n  This version gets the original of ${name} wrong, and its portable bodies in the same way.`);
      }
    });
  }
});
