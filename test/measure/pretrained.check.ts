// `npm run test:verify`: published models that magnify rounding. Each is skipped until `npm run models` fetches it.
import assert from 'node:assert/strict';
import { verify } from '../../measure/verify/index.js';
import { rewrite } from '../../rewriter/index.js';
import { loadModel, saveModel } from '../../runtime/node/model-files.js';
import { hasModel, modelPath } from '../../scripts/models/catalog.js';
import { scratchFolder } from '../support/files.js';

describe('verify, without samples', function () {
  this.timeout(20 * 60_000);
  const { at } = scratchFolder();

  async function verifyRewrite(path, options = {}) {
    await saveModel(rewrite(await loadModel(path), options).model, at('rewritten.onnx'));
    const result = await verify(path, at('rewritten.onnx'));
    const { outcome, error, sites, selfDifference } = result;
    const siteError = Math.max(...sites.map((site) => site.error));
    console.log(`      ${outcome}: outputs ${error}, sites ${siteError}, the original itself ${selfDifference.error}`);
    return result;
  }

  for (const [name, file, siteCount] of [
    ['minilm', 'model-quantized.onnx', 6],
    ['piper', 'model.onnx', 6],
    ['kokoro', 'model.onnx', 12],
    ['kokoro', 'model-quantized.onnx', 12],
  ] as const) {
    it(`passes the exact rewrite of ${name}/${file}`, async function () {
      if (!hasModel(name)) this.skip();
      const { passed, sites, backends } = await verifyRewrite(modelPath(name, file));
      assert.deepEqual([passed, backends[0].backend], [true, 'kernels']);
      assert.equal(sites.filter(({ attention }) => attention).length, siteCount);
    });
  }

  it('fails quantised MiniLM with GroupSoftmax in 2 groups', async function () {
    if (!hasModel('minilm')) this.skip();
    const options = { op: 'GroupSoftmax', set: { groups: 2 } };
    const { passed, sites } = await verifyRewrite(modelPath('minilm', 'model-quantized.onnx'), options);
    assert.equal(passed, false);
    assert.ok(sites.some(({ error }) => error > 0.1));
  });
});
