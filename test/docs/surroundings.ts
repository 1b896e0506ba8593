// What the docs' examples take for granted: files in the working folder, and names from the text around them.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { zipSync } from 'fflate';
import { ModelBuilder, rewrite } from '../../index.js';
import { decoder, ritaImputer } from '../../models/index.js';
import { randomWeights } from '../models/support.js';
import { npy } from '../support/files.js';
import { seeded } from '../support/random.js';

const ort = "import * as ort from 'onnxruntime-node';";

/** By page, the code before each block that has no import of its own. */
export const preambles = {
  'docs/browser.md': `import * as ort from 'onnxruntime-web/webgpu';
    declare let input_ids: ort.Tensor, past: ort.Tensor;`,
  'docs/cuda.md': `${ort} import { register } from 'attnpack/node';`,
  'docs/models.md': `${ort} import { modelPath } from '/scripts/models/catalog.js';
    import { generate, loadTokenizer, proseTokens } from '/scripts/models/text.js';`,
  'docs/operators/coreset-attn.md': `import { callOperator, callWithState, CoresetAttn, ModelBuilder } from 'attnpack';
    const b = new ModelBuilder();
    const tokens = (name: string) => b.input(name, 'float32', [1, 2, undefined, 8]);
    const [Q, K, V, newQuery, laterKeys, laterValues] = [...'abcdef'].map(tokens);
    const mask = b.input('mask', 'bool', [1, 1, 1, undefined]);`,
  'docs/webgpu.md': `import { elementwise } from '/dist/ops/webgpu/engine/kernel.js';
    import type { Recorder } from '/dist/ops/webgpu/engine/recorder.js';
    import type { View } from '/dist/ops/webgpu/engine/view.js';
    declare const gpu: Recorder, x: View, y: View;`,
};

function smallModel() {
  const b = new ModelBuilder();
  const x = b.input('x', 'float32', ['batch', 2, 'tokens', 8]);
  const weights = x.matmul(x.transpose(0, 1, 3, 2)).softmax();
  b.output('score', weights.matmul(x), ['batch', 2, 'tokens', 8]);
  return b.finish();
}

/** An `.npz` file of the weights that `build` asks for. `loadWeights` goes by a file's content, not its name. */
function weightsFor(build) {
  const weights = randomWeights();
  build(weights);
  const arrays = [...weights.made].map(([name, { dims, data }]) => [
    `${name}.npy`,
    npy('<f4', `${dims},`, Float32Array.from(data)),
  ]);
  return zipSync(Object.fromEntries(arrays), { level: 0 });
}

const attention = {
  op: 'SimplicialAttn',
  set: { second_window: 1 },
  inputs: ({ project }) => ({ K2: project('key2', 2, 16), V2: project('value2', 2, 16) }),
};

export function writeFiles(folder) {
  const model = smallModel();
  const files = {
    'model.onnx': model.encode(),
    'generator.onnx': model.encode(),
    'fast.onnx': rewrite(model).model.encode(),
    'rita.safetensors': weightsFor((weights) => ritaImputer(weights, { channels: 3, layers: 2 })),
    'weights.safetensors': weightsFor((weights) =>
      decoder(weights, { vocabulary: 256, width: 32, heads: 2, layers: 2, attention }),
    ),
  };
  for (const seed of [0, 1, 2, 3])
    files[`samples/${seed}.json`] = JSON.stringify({ x: seeded(seed).floats([1, 2, 12, 8]) });
  mkdirSync(join(folder, 'samples'));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
}
