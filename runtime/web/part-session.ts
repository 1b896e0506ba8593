import type { Part } from './cut/plan.js';
import type { Ort, RunOptions, Session, SessionOptions, Tensor } from './ort.js';

/** The stock session of one part. */
export class PartSession {
  #session?: Session;

  constructor(
    private readonly ort: Ort,
    private readonly part: Part,
    private readonly options: SessionOptions,
  ) {}

  async open(): Promise<Session> {
    return (this.#session ??= await this.ort.InferenceSession.create(this.part.model.encode(), this.options));
  }

  async run(feeds: Record<string, Tensor>, outputs: string[], options: RunOptions): Promise<Record<string, Tensor>> {
    const session = await this.open();
    try {
      return await session.run(feeds, outputs, options);
    } catch (error) {
      // A session with outputs on the GPU keeps the inputs of a failed run bound, and ignores all later ones.
      await this.release();
      throw error;
    }
  }

  endProfiling(): void {
    this.#session?.endProfiling();
  }

  async release(): Promise<void> {
    const session = this.#session;
    this.#session = undefined;
    await session?.release();
  }
}
