// Sessions for measuring: two threads, and none of them spinning while another session is timed.
import * as ort from 'onnxruntime-node';
import type { Model } from '../index.js';
import { register } from '../runtime/node/index.js';
import { stopSpinningAfterRun } from '../measure/runner.js';

process.env.ORT_DISABLE_TELEMETRY = '1';
await register(ort);

export const threads = 2;

function open(model: Model, provider: string): Promise<ort.InferenceSession> {
  const options = { executionProviders: [provider], intraOpNumThreads: threads, extra: stopSpinningAfterRun };
  return ort.InferenceSession.create(model.encode(), options);
}

export const stockSession = (model: Model): Promise<ort.InferenceSession> => open(model, 'cpu');
export const kernelSession = (model: Model): Promise<ort.InferenceSession> => open(model, 'attnpack');
