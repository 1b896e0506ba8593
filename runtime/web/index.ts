import { providerName, registerOnce, sharedByCopies } from '../provider.js';
import { whyTooOld } from '../versions.js';
import { createHandler, type Report } from './handler.js';
import { checkProviders } from './options.js';
import type { Handler, Ort, Session } from './ort.js';

export type { NodeReport } from './cut/plan.js';
export type { Ort, Report };

/** Keyed by a session's `inputNames`, the one thing of a handler's that ORT's public API hands on as it is. */
const reports = sharedByCopies('reports', () => new WeakMap<readonly string[], Report>());

/** Adds the execution provider `'attnpack'`, a WebGPU session with attnpack's kernels, to the caller's ORT. */
export async function register(ort: Ort): Promise<void> {
  if (typeof ort?.registerBackend !== 'function') {
    throw new TypeError(`register() takes the whole module: import * as ort from 'onnxruntime-web/webgpu'.`);
  }
  const tooOld = whyTooOld('onnxruntime-web', ort.env.versions.web);
  if (tooOld) throw new Error(tooOld);

  const createInferenceSessionHandler = async (source: string | Uint8Array, options = {}): Promise<Handler> => {
    const { handler, report } = await createHandler(ort, source, options);
    reports.set(handler.inputNames, report);
    return handler;
  };
  registerOnce(ort, () => ({ init: async () => {}, createInferenceSessionHandler }), checkProviders);
}

/** Which of our nodes a session runs on kernels, and which as portable bodies and why. */
export function report(session: Pick<Session, 'inputNames'>): Report {
  const found = reports.get(session?.inputNames);
  if (!found) throw new TypeError(`report() takes a session created with executionProviders: ['${providerName}'].`);
  return structuredClone(found);
}
