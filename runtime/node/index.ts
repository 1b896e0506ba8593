import type * as OnnxRuntime from 'onnxruntime-node';
import { registerOnce } from '../provider.js';
import { whyTooOld } from '../versions.js';
import { loadAddon } from './addon.js';
import { requireCuda } from './cuda.js';
import { loadSession } from './load.js';
import { parseProviders, parseSessionOptions } from './options.js';

export { cudaLibraryPath, libraryPath } from './addon.js';
export { loadModel, saveModel } from './model-files.js';

/** The parts of the onnxruntime-node module that attnpack uses. */
export type Ort = Pick<typeof OnnxRuntime, 'InferenceSession' | 'env' | 'registerBackend'>;

/** Adds the execution provider `'attnpack'`, a session with attnpack's kernels, to the caller's onnxruntime-node. */
export async function register(ort: Ort): Promise<void> {
  if (typeof ort?.registerBackend !== 'function') {
    throw new TypeError(`register() takes the whole module: import * as ort from 'onnxruntime-node'.`);
  }
  const tooOld = whyTooOld('onnxruntime-node', ort.env.versions.node);
  if (tooOld) throw new Error(tooOld);
  registerOnce(ort, () => createBackend(ort), parseProviders);
}

function createBackend({ env }: Ort): OnnxRuntime.Backend {
  const addon = loadAddon();
  return {
    init: async () => {},
    createInferenceSessionHandler: async (model, options = {}) => {
      const parsed = parseSessionOptions(options, env.logLevel);
      if ('cudaDevice' in parsed) requireCuda(addon, parsed);
      return loadSession(addon, model, parsed, env.versions.node);
    },
  };
}
