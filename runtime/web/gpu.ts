import { ModelBuilder } from '../../builder/builder.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';
import { type GpuTensor, Kernels } from '../../ops/webgpu/index.js';
import { inTurn, type Ort, type Session, type SessionOptions, type Tensor } from './ort.js';

const current = new WeakMap<Ort['InferenceSession'], Gpu>();

type GpuType = Parameters<Ort['Tensor']['fromGpuBuffer']>[1]['dataType'] & {};
type ArrayKind = { BYTES_PER_ELEMENT: number; new (buffer: ArrayBuffer, offset: number, length: number): never };

/** The device of ORT's WebGPU provider with our kernels on it, shared by all sessions and by their outputs. */
export class Gpu {
  readonly kernels: Kernels;
  #users = 0;
  #loss?: GPUDeviceLostInfo;

  private constructor(
    readonly ort: Ort,
    readonly device: GPUDevice,
    /** ORT makes its device for the first session and destroys it with the last, and a model may have no part. */
    private readonly anchor: Session,
  ) {
    this.kernels = new Kernels(device);
    void device.lost.then((info) => (this.#loss = info));
  }

  /** The device, or why there is none. Call it in turn, and `leave` afterwards. */
  static async join(ort: Ort, { executionProviders }: SessionOptions): Promise<Gpu | string> {
    if (!globalThis.navigator?.gpu) return 'WebGPU is not available';
    if (ort.env.wasm.proxy) return 'env.wasm.proxy is on, which puts the device out of reach in a worker';
    let gpu = current.get(ort.InferenceSession);
    if (!gpu) {
      const b = new ModelBuilder();
      b.output('y', b.input('x', 'float32', [1]).apply('Neg'));
      try {
        const anchor = await ort.InferenceSession.create(b.finish().encode(), { executionProviders });
        gpu = new Gpu(ort, await ort.env.webgpu.device, anchor);
      } catch (error) {
        if (!/no available backend/.test(String(error))) throw error;
        return `WebGPU is not available: ${(error as Error).message}`;
      }
      current.set(ort.InferenceSession, gpu);
    }
    gpu.#users++;
    return gpu;
  }

  /** Call it in turn. */
  async leave(): Promise<void> {
    if (--this.#users) return;
    current.delete(this.ort.InferenceSession);
    this.kernels.destroy();
    await this.anchor.release();
  }

  checkAlive(cause?: unknown): void {
    if (!this.#loss) return;
    const remedy = 'Release all WebGPU sessions, dispose of their outputs and create them again.';
    throw new Error(`The GPU device was lost (${this.#loss.message || this.#loss.reason}). ${remedy}`, { cause });
  }

  /** WebGPU reports a failed allocation or dispatch only later, and meanwhile computes nothing. */
  watch<T>(errors: Promise<GPUError | null>[], encode: () => T): T {
    // The last is reported first. A shader that the driver cannot compile is an internal error, and then an invalid call.
    const filters = ['validation', 'out-of-memory', 'internal'] as const;
    for (const filter of filters) this.device.pushErrorScope(filter);
    try {
      return encode();
    } finally {
      errors.push(...filters.map(() => this.device.popErrorScope().catch(() => null)));
    }
  }

  /** A view of a tensor on the GPU, or a copy of one on the CPU, which is then added to `copies` to be released. */
  view(tensor: Tensor, copies: GpuTensor[]): GpuTensor {
    const [type, dims] = [tensor.type as ElementType, tensor.dims];
    if (tensor.location === 'gpu-buffer') return { buffer: tensor.gpuBuffer, type, dims };
    copies.push(this.kernels.upload(type, dims, tensor.data as ArrayBufferView));
    return copies.at(-1)!;
  }

  /** Hands a buffer of ours to ORT or to the caller. It keeps the device alive until it is disposed of. */
  adopt(tensor: GpuTensor): Tensor {
    const { buffer, dims } = tensor;
    const dataType = tensor.type as GpuType;
    if (!product(dims)) {
      this.kernels.release(tensor);
      return new this.ort.Tensor(dataType, new (this.#arrayKind(dataType))(new ArrayBuffer(0), 0, 0), dims);
    }
    this.#users++;
    const dispose = (): void => {
      this.kernels.release(tensor);
      if (this.#users > 1) this.#users--;
      else void inTurn(() => this.leave());
    };
    return this.ort.Tensor.fromGpuBuffer(buffer, { dataType, dims, download: () => this.#download(tensor), dispose });
  }

  copy(source: GpuTensor, target: GPUBuffer): void {
    const encoder = this.device.createCommandEncoder();
    encoder.copyBufferToBuffer(source.buffer, 0, target, 0, this.#byteLength(source));
    this.device.queue.submit([encoder.finish()]);
  }

  async #download(tensor: GpuTensor): Promise<never> {
    const usage = GPUBufferUsage.MAP_READ | GPUBufferUsage.COPY_DST;
    const staging = this.device.createBuffer({ label: 'attnpack download', size: this.#byteLength(tensor), usage });
    try {
      this.copy(tensor, staging);
      await staging.mapAsync(GPUMapMode.READ);
      const [Kind, length] = [this.#arrayKind(tensor.type), product(tensor.dims)];
      return new Kind(staging.getMappedRange().slice(0, length * Kind.BYTES_PER_ELEMENT), 0, length);
    } finally {
      staging.destroy();
    }
  }

  /** Copies go in whole words. */
  #byteLength({ type, dims }: GpuTensor): number {
    return 4 * Math.ceil((product(dims) * this.#arrayKind(type).BYTES_PER_ELEMENT) / 4);
  }

  /** For float16, ORT's choice depends on the browser. */
  #arrayKind(type: string): ArrayKind {
    const empty = type === 'float16' ? new Uint16Array() : [];
    return new this.ort.Tensor(type as 'float32', empty as [], [0]).data.constructor as unknown as ArrayKind;
  }
}
