/// <reference types="@webgpu/types" preserve="true" />
// The WebGPU kernels. docs/webgpu.md describes how they are organised.
import type { ElementType } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';
import type { Settings } from '../core/attributes.js';
import type { Inputs, SharedValues } from '../core/definition.js';
import { drivers } from './drivers/index.js';
import { Engine, type Features } from './engine/engine.js';
import { Recorder } from './engine/recorder.js';
import { roundUp, type View, viewOf } from './engine/view.js';
import type { Attention } from './primitives/attention/tokens.js';
import { narrow } from './primitives/narrow.js';
import { type GpuTensor, memoryOf, Operands, paddedBytes } from './tensors.js';

export type { GpuTensor };

export class Kernels {
  readonly #engine: Engine;

  constructor(device: GPUDevice, features: Features = {}) {
    this.#engine = new Engine(device, features);
  }

  /** Whether there is a kernel for this operator. */
  static has(op: string): boolean {
    return Object.hasOwn(drivers, op);
  }

  /** Checks the inputs and submits the work, but never waits for it. `attributes` are resolved by the definition. */
  run(op: string, inputs: Inputs<GpuTensor>, attributes: Settings): GpuTensor[] {
    if (!Kernels.has(op)) throw new Error(`there is no WebGPU kernel for ${op}`);
    const values = attributes as SharedValues;
    const operands = new Operands(this.#engine, inputs, values.packed);
    const gpu = new Recorder(this.#engine, operands.batch);
    const outputs: GpuTensor[] = [];
    const addOutput = (type: ElementType, dims: readonly number[]): GpuTensor => {
      outputs.push(this.#allocate(type, dims, 'the output'));
      return outputs.at(-1)!;
    };
    try {
      const { batch, q, v } = operands;
      const packed = values.packed.includes('o');
      const result = addOutput(inputs.Q.type, [batch, ...(packed ? [q.rows, q.heads] : [q.heads, q.rows]), v.columns]);
      const isHalf = result.type === 'float16';
      const memory = isHalf ? gpu.workspace('output', q.heads, q.rows, v.columns).memory! : memoryOf(result);
      const output = viewOf(memory, [batch, q.heads, q.rows, v.columns], 4, packed);
      drivers[op]({ gpu, attention: attentionOf(operands, output, values), operands, addOutput }, attributes as never);
      if (isHalf) narrow(gpu, memory, memoryOf(result), product(result.dims));
      gpu.submit();
      return outputs;
    } catch (error) {
      for (const tensor of outputs) this.release(tensor);
      throw error;
    } finally {
      gpu.close();
    }
  }

  /** A pooled STORAGE | COPY_SRC | COPY_DST buffer, padded to 16 bytes, filled from these bytes. */
  upload(type: ElementType, dims: readonly number[], bytes: ArrayBufferView): GpuTensor {
    const tensor = this.#allocate(type, dims, 'an input');
    let words = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength);
    if (words.length % 4) {
      const padded = new Uint8Array(roundUp(words.length, 4));
      padded.set(words);
      words = padded;
    }
    this.#engine.device.queue.writeBuffer(tensor.buffer, 0, words as Uint8Array<ArrayBuffer>);
    return tensor;
  }

  /** Returns a buffer of `run` or `upload` to the pool. */
  release({ buffer }: GpuTensor): void {
    this.#engine.storage.give(buffer);
  }

  /** Call this after a GPU error: a buffer that could not be allocated would fail every run that reuses it. */
  dropIdleBuffers(): void {
    this.#engine.storage.dropIdle();
  }

  /** Destroys all buffers, also those that were not released. */
  destroy(): void {
    this.#engine.destroy();
  }

  #allocate(type: ElementType, dims: readonly number[], subject: string): GpuTensor {
    const bytes = paddedBytes(type, dims);
    this.#engine.checkSize(bytes, subject);
    return { buffer: this.#engine.storage.take(bytes), type, dims };
  }
}

function attentionOf({ q, k, v, bias, mask, offset }: Operands, output: View, values: SharedValues): Attention {
  return {
    ...{ q, k, v, bias, mask, output },
    scale: values.scale || 1 / Math.sqrt(q.columns || 1),
    softcap: values.softcap,
    maskValue: values.mask_value,
    maskMode: values.mask_mode,
    emptyRowsAreNan: values.empty_rows === 'nan' && k.rows > 0,
    window: { left: values.left_window ?? -1, right: values.causal ? 0 : (values.right_window ?? -1), offset },
  };
}
