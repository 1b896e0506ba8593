// Compiled against an installed package, and then run. Each expected error shows that a type is not `any`.
import assert from 'node:assert/strict';
import * as ort from 'onnxruntime-node';
import type * as webOrt from 'onnxruntime-web/webgpu';
import { type Model, rewrite } from 'attnpack';
import { loadWeights } from 'attnpack/models';
import { loadModel, register } from 'attnpack/node';
import { tune } from 'attnpack/tune';
import * as web from 'attnpack/web';

const model: Model = rewrite(await loadModel('model.onnx')).model;
await register(ort);
await ort.InferenceSession.create(model.encode(), { executionProviders: ['attnpack'] });
await loadWeights('node_modules/attnpack/models/demo/weights.safetensors');
await assert.rejects(tune('model.onnx', { data: [], maxError: -1 }), /maxError/);
assert.equal(typeof (web.register satisfies (module: typeof webOrt) => Promise<void>), 'function');

export function mistakes(): void {
  // @ts-expect-error A path is no model.
  rewrite('model.onnx');
  // @ts-expect-error It takes the whole module.
  register(ort.InferenceSession);
  // @ts-expect-error So does this.
  web.register(ort.InferenceSession);
  // @ts-expect-error The budget is missing.
  tune('model.onnx', { data: [] });
  // @ts-expect-error A number is no file.
  loadWeights(1);
}
