import { env } from '@huggingface/transformers';
import * as ort from 'onnxruntime-web/webgpu';
import { register, report } from 'attnpack/web';
import { generate } from './generate.js';

// Take ORT's WebAssembly from this bundle, and not from a CDN.
env.backends.onnx.wasm.wasmPaths = undefined;

await register(ort);
const { text, session } = await generate('/', {
  device: 'webgpu',
  session_options: { executionProviders: ['attnpack'] },
});
document.querySelector('output').value = JSON.stringify({
  text,
  report: report(session),
  version: ort.env.versions.web,
});
