import { product } from '../../../builder/onnx/tensor.js';
import type { Engine, Program } from './engine.js';
import { type Arguments, type Kernel, lanes, type Roles } from './kernel.js';
import { ceilDiv, type Memory, roundUp, type View, viewOf } from './view.js';

/** The shape of one batch entry. */
export type Extent = [heads: number, rows: number, columns: number];

interface Dispatch extends Program {
  values: Arguments;
  workgroups: number;
  /** Where its arguments lie in the uniform buffer. */
  offset: number;
}

/** The scratch memory and the dispatches of one call, which are submitted together. Each covers a whole batch. */
export class Recorder {
  readonly #dispatches: Dispatch[] = [];
  readonly #borrowed: GPUBuffer[] = [];
  readonly #zeroed: Memory[] = [];
  readonly #workspaces = new Map<string, Memory>();
  #entries?: View;
  #tableWords = 0;
  #uniformBytes = 0;

  constructor(
    readonly engine: Engine,
    readonly batch: number,
  ) {}

  /** A float32 tensor of zeros. */
  zeros(...extent: Extent): View {
    return viewOf(this.#borrowZeroed(4 * this.batch * product(extent)), [this.batch, ...extent]);
  }

  /** A float32 tensor of arbitrary content, which the next request of this name may overwrite. */
  workspace(name: string, ...extent: Extent): View {
    return viewOf(this.#workspace(name, 4 * this.batch * product(extent)), [this.batch, ...extent]);
  }

  /** An int32 tensor of zeros. Tables share a binding, so a kernel can take any number of them. */
  table(...extent: Extent): View {
    const start = this.#tableWords;
    this.#tableWords += this.batch * product(extent);
    return { ...viewOf(undefined, [this.batch, ...extent]), start };
  }

  /** Confines the dispatches of `record` to the batch entries whose flag in this table is set. */
  forEntries(entries: View | undefined, record: () => void): void {
    this.#entries = entries;
    record();
    this.#entries = undefined;
  }

  /** Runs `parts` workgroups for each head of each entry. No buffer may be both an input and an output. */
  dispatch<R extends Roles>(kernel: Kernel<R>, heads: number, parts: number, given: NoInfer<Arguments<R>>): void {
    const workgroups = this.batch * heads * parts;
    if (!workgroups) return;
    const grid = { entries: this.#entries, gridBatch: this.batch, gridHeads: heads, gridParts: parts };
    const values: Arguments = { ...given, ...grid };
    const program = this.engine.program(kernel);
    this.#dispatches.push({ ...program, values, workgroups, offset: this.#uniformBytes });
    const alignment = this.engine.device.limits.minUniformBufferOffsetAlignment;
    this.#uniformBytes += roundUp(4 * program.signature.words, alignment);
  }

  /** Runs an elementwise kernel. */
  forEach<R extends Roles>(kernel: Kernel<R>, grid: Extent | View, given: NoInfer<Arguments<R>>): void {
    const [heads, gridRows, gridColumns] = Array.isArray(grid) ? grid : [grid.heads, grid.rows, grid.columns];
    this.dispatch(kernel, heads, ceilDiv(gridRows * gridColumns, lanes), { ...given, gridRows, gridColumns });
  }

  submit(): void {
    if (!this.#dispatches.length) return;
    const { device, uniforms } = this.engine;
    const tables = this.#borrowZeroed(4 * this.#tableWords);
    const [buffer, words] = [uniforms.take(this.#uniformBytes), new Int32Array(this.#uniformBytes / 4)];
    try {
      const encoder = device.createCommandEncoder({ label: 'attnpack' });
      for (const memory of this.#zeroed) encoder.clearBuffer(memory.buffer, 0, memory.bytes);
      const pass = encoder.beginComputePass({ label: 'attnpack' });
      for (const dispatch of this.#dispatches) {
        const { signature, values, offset, workgroups } = dispatch;
        signature.write(values, words.subarray(offset / 4));
        pass.setPipeline(dispatch.pipeline);
        pass.setBindGroup(0, this.#bindGroup(dispatch, buffer, tables));
        const height = ceilDiv(workgroups, device.limits.maxComputeWorkgroupsPerDimension);
        pass.dispatchWorkgroups(ceilDiv(workgroups, height), height);
      }
      pass.end();
      device.queue.writeBuffer(buffer, 0, words);
      device.queue.submit([encoder.finish()]);
    } finally {
      uniforms.give(buffer);
    }
  }

  /** Gives the scratch memory back, whether or not the call was submitted. */
  close(): void {
    for (const buffer of this.#borrowed) this.engine.storage.give(buffer);
  }

  #bindGroup({ signature, layout, values, offset }: Dispatch, uniforms: GPUBuffer, tables: Memory): GPUBindGroup {
    const memories = signature.bound.map(([name], index) => {
      const memory = (values[name] as View | undefined)?.memory;
      // WebGPU wants every binding filled, none empty, and no two writable ones alike.
      return memory?.bytes ? memory : this.#workspace(`unused binding ${index}`, 0);
    });
    const resources = [
      { buffer: uniforms, offset, size: 4 * signature.words },
      ...[tables, ...memories].map(({ buffer, bytes }) => ({ buffer, size: bytes })),
    ];
    const entries = resources.map((resource, binding) => ({ binding, resource }));
    return this.engine.device.createBindGroup({ layout, entries });
  }

  #workspace(name: string, bytes: number): Memory {
    if ((this.#workspaces.get(name)?.bytes ?? -1) < bytes) this.#workspaces.set(name, this.#borrow(bytes));
    return this.#workspaces.get(name)!;
  }

  #borrowZeroed(bytes: number): Memory {
    this.#zeroed.push(this.#borrow(bytes));
    return this.#zeroed.at(-1)!;
  }

  #borrow(least: number): Memory {
    const bytes = roundUp(Math.max(least, 1), 16);
    this.engine.checkSize(bytes, 'a working tensor');
    this.#borrowed.push(this.engine.storage.take(bytes));
    return { buffer: this.#borrowed.at(-1)!, bytes };
  }
}
