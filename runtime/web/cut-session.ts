import type { Model } from '../../builder/model.js';
import { type Part, type Plan, schedule } from './cut/plan.js';
import type { Gpu } from './gpu.js';
import { onCpu, withCpuNodes } from './options.js';
import type { Fetches, RunOptions, SessionOptions, Tensor } from './ort.js';
import { PartSession } from './part-session.js';
import { Run } from './run.js';
import { Signature } from './signature.js';

/** Runs a plan: stock sessions for the parts, and our kernels between them. */
export class CutSession extends Signature {
  readonly #parts = new Map<Part, PartSession>();
  readonly #weights = new Map<string, Tensor>();
  /** The values that the caller wants on the GPU. */
  readonly #staying: Set<string>;

  private constructor(
    private readonly gpu: Gpu,
    model: Model,
    private readonly plan: Plan,
    options: SessionOptions,
  ) {
    super(model, options.freeDimensionOverrides);
    const preferred = options.preferredOutputLocation;
    const stays = (name: string): boolean =>
      (typeof preferred === 'string' ? preferred : preferred?.[name]) === 'gpu-buffer';
    this.#staying = new Set([...plan.results].flatMap(([name, value]) => (stays(name) ? [value] : [])));
    for (const part of plan.steps.filter((step) => step.kind === 'part')) {
      const onGpu = part.outputs.filter((name) => part.onGpu.includes(name) || this.#staying.has(name));
      const preferredOutputLocation = Object.fromEntries(onGpu.map((name) => [name, 'gpu-buffer' as const]));
      this.#parts.set(
        part,
        new PartSession(gpu.ort, part, { ...withCpuNodes(options, part.cpuNodes), preferredOutputLocation }),
      );
    }
  }

  static async open(gpu: Gpu, model: Model, plan: Plan, options: SessionOptions): Promise<CutSession> {
    const session = new CutSession(gpu, model, plan, options);
    try {
      if (plan.weights) await session.#uploadWeights(plan.weights, options);
      for (const part of session.#parts.values()) await part.open();
      return session;
    } catch (error) {
      await session.release();
      gpu.kernels.dropIdleBuffers();
      throw error;
    }
  }

  async run(feeds: Record<string, Tensor>, fetches: Fetches, options: RunOptions): Promise<Record<string, Tensor>> {
    this.checkFeeds(feeds);
    if (options.terminate) throw new Error('The run was terminated.');
    const run = new Run(this.gpu, new Map([...this.#weights, ...Object.entries(feeds)]));
    const names = Object.keys(fetches);
    const values = names.map((name) => this.plan.results.get(name)!);
    try {
      for (const task of schedule(this.plan.steps, values)) {
        const { step } = task;
        if (step.kind === 'call') run.call(step, task);
        else await run.part(step, task, this.#parts.get(step)!, options);
        run.free(task.frees);
      }
      // All must settle, since a tensor cannot be freed while it downloads.
      const deliveries = values.map((value, at) => run.deliver(value, fetches[names[at]], this.#staying.has(value)));
      await Promise.allSettled(deliveries);
      const tensors = await Promise.all(deliveries);
      await run.finish(tensors);
      return Object.fromEntries(names.map((name, at) => [name, tensors[at]]));
    } catch (error) {
      // A buffer that could not be allocated may also show first in a part or a download.
      run.free();
      this.gpu.kernels.dropIdleBuffers();
      throw error;
    } finally {
      run.free();
    }
  }

  endProfiling(): void {
    for (const part of this.#parts.values()) part.endProfiling();
  }

  async release(): Promise<void> {
    for (const part of this.#parts.values()) await part.release();
    for (const weight of this.#weights.values()) weight.dispose();
  }

  /** A session on the CPU reads them, however they are stored or derived. */
  async #uploadWeights(weights: Model, options: SessionOptions): Promise<void> {
    const { gpu } = this;
    const session = await gpu.ort.InferenceSession.create(weights.encode(), onCpu(options));
    try {
      const errors: Promise<GPUError | null>[] = [];
      for (const [name, tensor] of Object.entries(await session.run({}))) {
        this.#weights.set(name, gpu.adopt(gpu.watch(errors, () => gpu.view(tensor, []))));
      }
      const error = (await Promise.all(errors)).find(Boolean);
      if (error) throw new Error(`The model's weights do not fit on the GPU: ${error.message}`);
    } finally {
      await session.release();
    }
  }
}
