import type * as OnnxRuntime from 'onnxruntime-node';
import { guardCreate, providerName } from '../provider.js';
import { whyTooOld } from '../versions.js';
import { loadAddon } from './addon.js';
import { requireCuda } from './cuda.js';
import { parseProviders, parseSessionOptions } from './options.js';
import { prepare } from './prepare.js';
import { Session } from './session.js';

export { cudaLibraryPath, libraryPath } from './addon.js';
export { loadModel, saveModel } from './model-files.js';

/** The parts of the onnxruntime-node module that attnpack uses. */
export type Ort = Pick<typeof OnnxRuntime, 'InferenceSession' | 'env' | 'registerBackend'>;

/** Each copy of onnxruntime-common has its own registry of backends, and its own InferenceSession. */
const registered = new WeakSet<Ort['InferenceSession']>();

/** Adds the execution provider `'attnpack'`, a session with attnpack's kernels, to the caller's onnxruntime-node. */
export async function register(ort: Ort): Promise<void> {
  if (typeof ort?.registerBackend !== 'function') {
    throw new TypeError(`register() takes the whole module: import * as ort from 'onnxruntime-node'.`);
  }
  if (registered.has(ort.InferenceSession)) return;
  const version = ort.env.versions.node;
  const tooOld = whyTooOld('onnxruntime-node', version);
  if (tooOld) throw new Error(tooOld);
  const addon = loadAddon();
  const backend: OnnxRuntime.Backend = {
    init: async () => {},
    createInferenceSessionHandler: async (model, options = {}) => {
      const parsed = parseSessionOptions(options, ort.env.logLevel);
      if ('cudaDevice' in parsed) requireCuda(addon, parsed);
      const prepared = await prepare({ source: model, options: parsed }, version);
      return Session.load(addon, prepared.source, prepared.options);
    },
  };
  // A negative priority keeps the backend away from sessions that do not name it.
  ort.registerBackend(providerName, backend, -1);
  guardCreate(ort.InferenceSession, parseProviders);
  registered.add(ort.InferenceSession);
}
