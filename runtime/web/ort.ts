import type * as OnnxRuntime from 'onnxruntime-web';

/** The parts of the module `onnxruntime-web/webgpu` that attnpack uses. */
export type Ort = Pick<typeof OnnxRuntime, 'InferenceSession' | 'Tensor' | 'env' | 'registerBackend'>;

export type Tensor = OnnxRuntime.Tensor;
export type Session = OnnxRuntime.InferenceSession;
export type Handler = OnnxRuntime.InferenceSessionHandler;
export type SessionOptions = OnnxRuntime.InferenceSession.SessionOptions;
export type RunOptions = OnnxRuntime.InferenceSession.RunOptions;
export type Metadata = OnnxRuntime.InferenceSession.ValueMetadata;
export type Fetches = Record<string, Tensor | null>;

let last: Promise<unknown> = Promise.resolve();

/** ORT's WebAssembly can be suspended in only one call at a time, whichever session makes it; a second crashes it. */
export function inTurn<T>(task: () => Promise<T>): Promise<T> {
  const result = last.then(task);
  last = result.then(
    () => {},
    () => {},
  );
  return result;
}
