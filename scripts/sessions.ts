// Sessions for measuring: two threads, and none of them spinning while another session is timed.
import * as ort from 'onnxruntime-node';
import type { Model } from '../index.js';
import { register } from '../runtime/node/index.js';
import { WeightFiles } from '../runtime/node/weight-files.js';
import { stopSpinningAfterRun } from '../measure/runner.js';

process.env.ORT_DISABLE_TELEMETRY = '1';
await register(ort);

export const threads = 2;

type Options = ort.InferenceSession.SessionOptions;

/** A session made from bytes must be told where the model's external weights lie. */
function weightsOf({ externalData }: Model): object {
  if (!(externalData instanceof WeightFiles)) return {};
  return { model_external_initializers_file_folder_path: externalData.folder };
}

function open(model: Model, provider: string, options?: Options): Promise<ort.InferenceSession> {
  return ort.InferenceSession.create(model.encode(), {
    executionProviders: [provider],
    intraOpNumThreads: threads,
    extra: { session: { ...stopSpinningAfterRun.session, ...weightsOf(model) } },
    ...options,
  });
}

export const stockSession = (model: Model): Promise<ort.InferenceSession> => open(model, 'cpu');
export const kernelSession = (model: Model, options?: Options): Promise<ort.InferenceSession> =>
  open(model, 'attnpack', options);
