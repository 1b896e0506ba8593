// PP-OCRv4 installs with the project. The other models come from `npm run models`, and are skipped without it.
import assert from 'node:assert/strict';
import { Tensor } from 'onnxruntime-node';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { hasModel, modelPath } from '../../scripts/models/catalog.js';
import { decodeLine, ocrModelPath, renderLine } from '../../scripts/models/ocr.js';
import { embed, generate, int64, loadTokenizer } from '../../scripts/models/text.js';
import { kernelSession, stockSession } from '../../scripts/sessions.js';
import { withoutBodies } from '../support/backends.js';
import { seeded } from '../support/random.js';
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

  // Quantised activations turn a difference in the last bit into a whole step.
  for (const [file, tolerance] of [
    ['model.onnx', 1e-5],
    ['model-quantized.onnx', 2e-2],
  ]) {
    having('minilm')(`MiniLM's ${file} gives the same embeddings`, async () => {
      const batch = ['A whale.', 'The ship sailed from Nantucket on a cold Christmas morning.'].map(
        loadTokenizer('minilm').encode,
      );
      const [expected, ...others] = await results(modelPath('minilm', file), 6, (session) => embed(session, batch));
      for (const embeddings of others) {
        embeddings.forEach((data, at) => assertClose({ dims: [], data }, { dims: [], data: expected[at] }, tolerance));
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

  const noise = (...dims) => new Tensor('float32', seeded(1).floats(dims).data, dims);
  const text = (name) => {
    const ids = loadTokenizer(name).encode('The ship sailed from Nantucket on a cold Christmas morning.');
    return { input_ids: int64([ids]), attention_mask: int64([ids.map(() => 1)]) };
  };
  for (const [name, file, sites, feeds] of [
    ['whisper', 'encoder.onnx', 6, () => ({ input_features: noise(1, 80, 3000) })],
    ['dinov2', 'model.onnx', 12, () => ({ pixel_values: noise(1, 3, 70, 112) })],
    ['wav2vec2', 'model.onnx', 12, () => ({ input_values: noise(1, 8000) })],
    ['distilgpt2', 'model.onnx', 6, () => text('distilgpt2')],
    ['flan-t5', 'encoder.onnx', 8, () => text('flan-t5')],
  ]) {
    having(name)(`${name}'s ${file} gives the same output`, async () => {
      const firstOutput = async (session) => Object.values(await session.run(feeds()))[0];
      const [expected, ...others] = await results(modelPath(name, file), sites, firstOutput);
      for (const output of others) assertClose(output, expected, 1e-4);
    });
  }
});
