import type { Inputs } from '../../ops/core/definition.js';
import type { GpuTensor } from '../../ops/webgpu/index.js';
import { bytesOf } from '../bytes.js';
import type { Call, Part, Task } from './cut/plan.js';
import type { Gpu } from './gpu.js';
import type { RunOptions, Tensor } from './ort.js';
import type { PartSession } from './part-session.js';

/**
 * The values of one run. ORT and our kernels submit to the same queue, so a buffer may be freed, and reused, as soon
 * as its last reader has been submitted.
 */
export class Run {
  readonly #made = new Map<string, Tensor>();
  readonly #shapes = new Map<string, readonly number[]>();
  readonly #errors: Promise<GPUError | null>[] = [];

  /** `given` holds the feeds and the shared weights, which are not ours to free. */
  constructor(
    private readonly gpu: Gpu,
    private readonly given: ReadonlyMap<string, Tensor>,
  ) {}

  call({ node, op, operands, attributes, outputs: all }: Call, { outputs }: Task): void {
    const { gpu } = this;
    try {
      const results = this.#encode((view) => {
        const inputs = Object.entries(operands).map(([operand, name]) => [operand, view(this.#value(name))]);
        return gpu.kernels.run(op, Object.fromEntries(inputs) as Inputs<GpuTensor>, attributes);
      });
      results.forEach((result, at) => {
        if (outputs.includes(all[at])) this.#keep(all[at], gpu.adopt(result));
        else gpu.kernels.release(result);
      });
    } catch (cause) {
      throw new Error(`node "${node}": ${(cause as Error).message}`, { cause });
    }
  }

  async part(part: Part, { outputs }: Task, session: PartSession, options: RunOptions): Promise<void> {
    const standIns = part.standIns.map(({ name, of, start, end }) => {
      const shape = this.#shapes.get(of) ?? this.given.get(of)!.dims;
      return [name, new this.gpu.ort.Tensor('float32', [], [0, ...shape.slice(start, end)])];
    });
    const feeds = Object.fromEntries([...part.inputs.map((name) => [name, this.#value(name)]), ...standIns]);
    for (const [name, tensor] of Object.entries(await session.run(feeds, outputs, options))) {
      if (part.measures.includes(name)) this.#shapes.set(name, Array.from(tensor.data as BigInt64Array, Number));
      else this.#keep(name, tensor);
    }
  }

  free(names: Iterable<string> = this.#made.keys()): void {
    for (const name of names) {
      this.#made.get(name)?.dispose();
      this.#made.delete(name);
    }
  }

  /** A value as the caller wants it: in a tensor of the caller's, or else on the GPU or the CPU. */
  async deliver(name: string, target: Tensor | null, onGpu: boolean): Promise<Tensor> {
    const tensor = this.#value(name);
    if (target && (target.type !== tensor.type || `${target.dims}` !== `${tensor.dims}`)) {
      throw new Error(`output '${name}' is ${tensor.type} [${tensor.dims}], not ${target.type} [${target.dims}]`);
    }
    if (target?.location === 'gpu-buffer') this.#encode((view) => this.gpu.copy(view(tensor), target.gpuBuffer));
    else if (target || !onGpu) {
      const data = await tensor.getData(true);
      if (Array.isArray(target?.data)) Object.assign(target.data, data);
      else if (target) bytesOf(target.data as ArrayBufferView).set(bytesOf(data as ArrayBufferView));
    }
    return target ?? tensor;
  }

  /** Throws what the GPU had against our kernels, or else gives up these tensors to the caller. */
  async finish(delivered: readonly Tensor[]): Promise<void> {
    const error = (await Promise.all(this.#errors)).find(Boolean);
    if (error) throw new Error(`attnpack's kernels failed on the GPU: ${error.message}`);
    this.gpu.checkAlive();
    for (const [name, tensor] of this.#made) if (delivered.includes(tensor)) this.#made.delete(name);
  }

  #encode<T>(encode: (view: (tensor: Tensor) => GpuTensor) => T): T {
    const copies: GpuTensor[] = [];
    try {
      return this.gpu.watch(this.#errors, () => encode((tensor) => this.gpu.view(tensor, copies)));
    } finally {
      for (const copy of copies) this.gpu.kernels.release(copy);
    }
  }

  #value(name: string): Tensor {
    return this.#made.get(name) ?? this.given.get(name)!;
  }

  #keep(name: string, tensor: Tensor): void {
    this.#made.set(name, tensor);
    this.#shapes.set(name, tensor.dims);
  }
}
