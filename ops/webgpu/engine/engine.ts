import { type Kernel, Signature } from './kernel.js';
import { Pool } from './pool.js';
import { sourceOf } from './source.js';

/** `false` leaves a feature of the device unused. */
export interface Features {
  subgroups?: boolean;
  f16?: boolean;
}

export interface Program {
  signature: Signature;
  layout: GPUBindGroupLayout;
  pipeline: GPUComputePipeline;
}

const mebibyte = 2 ** 20;
const smallestSubgroup = 4;

/** What outlives a call: the device, its pipelines and its buffers. */
export class Engine {
  readonly f16: boolean;
  readonly storage: Pool;
  readonly uniforms: Pool;
  readonly #span: number;
  readonly #programs = new Map<string, Program>();

  constructor(
    readonly device: GPUDevice,
    { subgroups = true, f16 = true }: Features,
  ) {
    this.f16 = f16 && device.features.has('shader-f16');
    const span = device.adapterInfo?.subgroupMinSize || smallestSubgroup;
    this.#span = subgroups && device.features.has('subgroups') ? span : 1;
    const { STORAGE, UNIFORM, COPY_SRC, COPY_DST } = GPUBufferUsage;
    this.storage = new Pool(device, STORAGE | COPY_SRC | COPY_DST, { bytes: 256 * mebibyte, buffers: 256 });
    this.uniforms = new Pool(device, UNIFORM | COPY_DST, { bytes: 16 * mebibyte, buffers: 16 });
  }

  program(kernel: Kernel): Program {
    const label = `attnpack ${kernel.name}`;
    if (!this.#programs.has(label)) this.#programs.set(label, this.#compile(label, kernel));
    return this.#programs.get(label)!;
  }

  /** Throws unless a kernel can reach this many bytes. Its indices are int32. */
  checkSize(bytes: number, subject: string): void {
    const { maxBufferSize, maxStorageBufferBindingSize } = this.device.limits;
    const limit = Math.min(maxBufferSize, maxStorageBufferBindingSize, 2 ** 31);
    if (bytes <= limit) return;
    const size = (count: number): string => `${Math.ceil(count / mebibyte)} MiB`;
    throw new Error(
      `${subject} takes ${size(bytes)}, but this GPU device allows ${size(limit)}; use a smaller batch or fewer tokens`,
    );
  }

  destroy(): void {
    this.storage.destroy();
    this.uniforms.destroy();
    this.#programs.clear();
  }

  #compile(label: string, { roles, code }: Kernel): Program {
    const { device } = this;
    const signature = new Signature(roles);
    const writes = [signature.writesTables, ...signature.bound.map(([, role]) => role === 'output')];
    const storage = (write: boolean): GPUBufferBindingType => (write ? 'storage' : 'read-only-storage');
    const types = ['uniform' as const, ...writes.map(storage)];
    const entries = types.map((type, binding) => ({ binding, visibility: GPUShaderStage.COMPUTE, buffer: { type } }));
    const layout = device.createBindGroupLayout({ label, entries });
    const source = sourceOf(code, signature, { span: this.#span, f16: this.f16 });
    const pipeline = device.createComputePipeline({
      label,
      layout: device.createPipelineLayout({ bindGroupLayouts: [layout] }),
      compute: { module: device.createShaderModule({ label, code: source }) },
    });
    return { signature, layout, pipeline };
  }
}
