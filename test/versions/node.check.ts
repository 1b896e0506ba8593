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
      const runs = {
        stock: await runEach(portable, feeds).catch(excuse),
        kernels: await runEach(kernels, feeds, withKernels),
        mended: format1 ? await runEach(format1, feeds, withKernels) : [],
      };
      for (const [how, results] of Object.entries(runs)) {
        results.forEach((outputs, at) =>
          assertSameOutputs(outputs, cases[at].outputs, tolerance, `${how}, case ${at},`),
        );
      }
    });
  }
});
