import { roundUp } from './view.js';

/**
 * Buffers for reuse. One may be given back as soon as its work is submitted: the queue runs in order, and WebGPU keeps
 * a destroyed buffer until that work is done.
 */
export class Pool {
  /** The longest idle first. */
  readonly #idle: GPUBuffer[] = [];
  readonly #lent = new Set<GPUBuffer>();
  #idleBytes = 0;

  constructor(
    private readonly device: GPUDevice,
    private readonly usage: GPUBufferUsageFlags,
    private readonly most: { bytes: number; buffers: number },
  ) {}

  /** Its content is arbitrary. */
  take(bytes: number): GPUBuffer {
    // Four sizes for each power of two, so that a growing cache finds a buffer on most steps.
    const step = Math.max(256, 2 ** Math.floor(Math.log2(bytes)) / 4);
    const size = Math.min(roundUp(Math.max(bytes, 1), step), this.device.limits.maxBufferSize);
    const index = this.#idle.findLastIndex((buffer) => buffer.size === size);
    const buffer =
      index < 0 ? this.device.createBuffer({ label: 'attnpack', size, usage: this.usage }) : this.#remove(index);
    this.#lent.add(buffer);
    return buffer;
  }

  /** Ignores a buffer that is not on loan. */
  give(buffer: GPUBuffer): void {
    if (!this.#lent.delete(buffer)) return;
    this.#idle.push(buffer);
    this.#idleBytes += buffer.size;
    while (this.#idleBytes > this.most.bytes || this.#idle.length > this.most.buffers) this.#remove(0).destroy();
  }

  dropIdle(): void {
    while (this.#idle.length) this.#remove(0).destroy();
  }

  destroy(): void {
    this.dropIdle();
    for (const buffer of this.#lent) buffer.destroy();
    this.#lent.clear();
  }

  #remove(index: number): GPUBuffer {
    const [buffer] = this.#idle.splice(index, 1);
    this.#idleBytes -= buffer.size;
    return buffer;
  }
}
