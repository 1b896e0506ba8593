// PP-OCRv4 installs with the project. The other models come from `npm run models`, and are skipped without it.
import assert from 'node:assert/strict';
import { Tensor } from 'onnxruntime-node';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { hasModel, modelPath } from '../../scripts/models/catalog.js';
import { decodeLine, ocrModelPath, renderLine } from '../../scripts/models/ocr.js';
import { embed, generate, loadTokenizer } from '../../scripts/models/text.js';
import { kernelSession, stockSession } from '../../scripts/sessions.js';
import { withoutBodies } from '../support/backends.js';
import { assertClose } from '../support/run.js';

/** What `use` gives for the original, then for the rewritten model on stock ORT and on the kernels. */
async function results(path, siteCount, use) {
  const original = await loadModel(path);
  const { model, sites } = rewrite(original);
  assert.equal(sites.length, siteCount);
  const all = [];
  for (const open of [
    () => stockSession(original),
    () => stockSession(model),
    () => kernelSession(withoutBodies(model)),
  ]) {
    const session = await open();
    all.push(await use(session));
    await session.release();
  }
  return all;
}

const having = (...names) => (names.every(hasModel) ? it : it.skip);

describe('pretrained models, rewritten', () => {
  it('PP-OCRv4 reads the same line', async () => {
    const x = renderLine('Call me Ishmael');
    const [expected, ...others] = await results(
      ocrModelPath,
      2,
      async (session) => Object.values(await session.run({ x }))[0],
    );
    for (const output of others) {
      assertClose(output, expected, 1e-4);
      assert.equal(decodeLine(output), 'Call me Ishmael');
    }
  });

  for (const [name, sites] of [
    ['minilm', 6],
    ['minilm-paraphrase', 3],
    ['minilm-int8', 6],
  ]) {
    having('minilm', name)(`${name} gives the same embeddings`, async () => {
      const batch = ['A whale.', 'The ship sailed from Nantucket on a cold Christmas morning.'].map(
        loadTokenizer('minilm').encode,
      );
      const [expected, ...others] = await results(modelPath(name, 'model.onnx'), sites, (session) =>
        embed(session, batch),
      );
      for (const embeddings of others) {
        embeddings.forEach((data, at) => assertClose({ dims: [], data }, { dims: [], data: expected[at] }, 1e-5));
      }
    });
  }

  for (const file of ['model.onnx', 'model-cache.onnx']) {
    having('smollm2')(`SmolLM2's ${file} writes the same greedy text`, async () => {
      const prompt = loadTokenizer('smollm2').encode('The three largest oceans of the world are');
      const [expected, ...others] = await results(modelPath('smollm2', file), 30, (session) =>
        generate(session, prompt, 24),
      );
      assert.ok(expected.length > 10);
      for (const ids of others) assert.deepEqual(ids, expected);
    });
  }

  having('whisper')("Whisper's encoder gives the same states", async () => {
    const input_features = new Tensor(
      'float32',
      Float32Array.from({ length: 80 * 3000 }, (_, at) => Math.sin(at * at)),
      [1, 80, 3000],
    );
    const encode = async (session) => Object.values(await session.run({ input_features }))[0];
    const [expected, ...others] = await results(modelPath('whisper', 'encoder.onnx'), 4, encode);
    for (const states of others) assertClose(states, expected, 1e-4);
  });
});
