import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { rewriteAndCompare } from '../rewriter/support.js';
import { withKernels } from '../support/backends.js';
import { biasedMultiHeads, causalPaddedMultiHead } from '../support/biased-multi-head.js';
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
      const isMisread = ort.env.versions.node.startsWith('1.24.') && name.endsWith('/llama-dynamo23-sdpa');
      // There, ONNX's Attention gives no zeros for a wholly masked row. The body calls it too, and so changes nothing.
      assertGives(stock, isMisread ? await runEach(original, feeds) : right, 'stock');
    });
  }

  // ORT 1.21 misreads a bias that has a batch axis and no heads.
  for (const { name, model, feeds } of [...biasedMultiHeads(), causalPaddedMultiHead()]) {
    it(`MultiHeadAttention with ${name}`, () => rewriteAndCompare(model, [feeds]));
  }
});
