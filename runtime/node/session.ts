import type { InferenceSession, InferenceSessionHandler, SessionHandler, Tensor } from 'onnxruntime-node';
import type { Addon, NativeOptions, NativeSession } from './addon.js';
import { parseRunOptions } from './options.js';
import { copyInto, fromNative, lend, toMetadata, toNative } from './tensors.js';

/** What the garbage collector is told that even the smallest session costs, for its threads and its arena. */
const sessionBaseBytes = 4 * 2 ** 20;

/** What an `InferenceSession` delegates to. */
export class Session implements InferenceSessionHandler {
  readonly inputNames: readonly string[];
  readonly outputNames: readonly string[];
  readonly #native: NativeSession;
  readonly #pendingRuns = new Set<Promise<unknown>>();

  private constructor(
    native: NativeSession,
    readonly inputMetadata: readonly InferenceSession.ValueMetadata[],
    readonly outputMetadata: readonly InferenceSession.ValueMetadata[],
  ) {
    this.#native = native;
    this.inputNames = inputMetadata.map(({ name }) => name);
    this.outputNames = outputMetadata.map(({ name }) => name);
  }

  static async load(addon: Addon, model: string | Uint8Array, options: NativeOptions): Promise<Session> {
    const native = new addon.Session();
    // ORT does not tell a session's size, and the file's size misses external weights.
    const residentBefore = process.memoryUsage.rss();
    try {
      const { inputs, outputs } = await native.load(typeof model === 'string' ? model : lend(model), options);
      native.reportMemory(sessionBaseBytes + Math.max(0, process.memoryUsage.rss() - residentBefore));
      return new Session(native, inputs.map(toMetadata), outputs.map(toMetadata));
    } catch (error) {
      native.release();
      throw error;
    }
  }

  async run(
    feeds: SessionHandler.FeedsType,
    fetches: SessionHandler.FetchesType,
    options: InferenceSession.RunOptions,
  ): Promise<SessionHandler.ReturnType> {
    const inputs = this.inputNames.map((name) => toNative(name, feeds[name]));
    const names = this.outputNames.filter((name) => Object.hasOwn(fetches, name));
    const run = this.#native.run(this.inputNames, inputs, names, parseRunOptions(options));
    this.#pendingRuns.add(run);
    const outputs = await run.finally(() => this.#pendingRuns.delete(run));
    return Object.fromEntries(
      names.map((name, i) => {
        const output = fromNative(name, outputs[i]);
        // InferenceSession turns plain parts into its own Tensor class.
        return [name, fetches[name] ? copyInto(name, fetches[name], output) : (output as Tensor)];
      }),
    );
  }

  /** As in stock sessions, profiling starts at load, with `enableProfiling`. */
  startProfiling(): void {}

  endProfiling(): void {
    if (this.#pendingRuns.size > 0) throw new Error('A run is still pending. Await it before endProfiling().');
    this.#native.endProfiling();
  }

  async dispose(): Promise<void> {
    this.#native.release();
    await Promise.allSettled(this.#pendingRuns);
  }
}
