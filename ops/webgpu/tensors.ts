// The tensors of a call, and the checks that all operators share. The messages are those of the native kernels.
import type { ElementType } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';
import type { Inputs } from '../core/definition.js';
import type { Engine } from './engine/engine.js';
import { type Memory, roundUp, type Shape, type View, viewOf } from './engine/view.js';

/** Laid out as ORT's WebGPU provider lays it out: bool as bytes, int64 as two words, float16 as two bytes. */
export interface GpuTensor {
  buffer: GPUBuffer;
  type: ElementType;
  dims: readonly number[];
}

export const floatTypes: ElementType[] = ['float32', 'float16'];

export const describe = (dims: readonly number[]): string => `[${dims.join(', ')}]`;
export const fits = (size: number, full: number): boolean => size === 1 || size === full;

export function reject(subject: string, expected: string, found: string | number): never {
  throw new Error(`${subject} must be ${expected}, but is ${found}`);
}

export function requireAtMost(subject: string, size: number, most: number): void {
  if (size > most) reject(subject, `at most ${most}`, size);
}

const bytesOf = (type: ElementType): number => (type === 'bool' ? 1 : Number(/\d+/.exec(type)) / 8);

/** Kernels read 16 bytes at a time. ORT's buffers may be far larger than their tensors, so only this much is bound. */
export const paddedBytes = (type: ElementType, dims: readonly number[]): number =>
  roundUp(product(dims) * bytesOf(type), 16);

export const memoryOf = ({ buffer, type, dims }: GpuTensor): Memory => ({ buffer, bytes: paddedBytes(type, dims) });

/** An int64 shows as two columns, the low word first. */
export function viewAs(tensor: GpuTensor, shape: readonly number[], packed = false): View {
  if (tensor.type === 'int64') return viewOf(memoryOf(tensor), [shape[0], 1, 1, 2]);
  return viewOf(memoryOf(tensor), shape as Shape, bytesOf(tensor.type), packed);
}

/** The inputs of one call. Those of every operator are checked at once. */
export class Operands {
  readonly q: View;
  readonly k: View;
  readonly v: View;
  readonly bias?: View;
  readonly mask?: View;
  readonly offset?: View;
  batch = 1;

  constructor(
    private readonly engine: Engine,
    private readonly inputs: Inputs<GpuTensor>,
    private readonly packed: string,
  ) {
    const q = (this.q = this.#tokens('Q', floatTypes));
    const [k, v] = ([this.k, this.v] = ['K', 'V'].map((name) => this.#tokens(name, [inputs.Q.type])));
    if (k.columns !== q.columns) reject('the channel count of K', `Q's ${q.columns}`, k.columns);
    if (v.rows !== k.rows) reject('the token count of V', `K's ${k.rows}`, v.rows);
    for (const [name, { heads }] of Object.entries({ K: k, V: v })) {
      if (q.heads && q.heads % heads !== 0) reject(`the head count of ${name}`, `a divisor of Q's ${q.heads}`, heads);
    }
    this.bias = this.#logits('bias', floatTypes);
    this.mask = this.#logits('mask', ['bool']);
    const offset = this.get('offset', ['int64']);
    if (offset?.dims.slice(1).some((size) => size !== 1)) this.rejectShape('offset', '[], [1] or [batch]');
    this.offset = offset && this.#joinBatch('offset', offset, [offset.dims[0] ?? 1]);
    this.#checkEmptyInputs();
  }

  has(name: string): boolean {
    return !!this.inputs[name];
  }

  get(name: string, types: ElementType[]): GpuTensor | undefined {
    const tensor = this.inputs[name];
    if (!tensor) return undefined;
    if (!types.includes(tensor.type)) reject(`the type of ${name}`, types.join(' or '), tensor.type);
    const { buffer, bytes } = memoryOf(tensor);
    this.engine.checkSize(bytes, name);
    if (buffer.size < bytes) reject(`the buffer of ${name}`, `${bytes} bytes or more, a multiple of 16`, buffer.size);
    return tensor;
  }

  rejectShape(name: string, expected: string): never {
    const tensor = this.inputs[name];
    if (!tensor) reject(`input ${name}`, expected, 'missing');
    reject(`the shape of ${name}`, expected, describe(tensor.dims));
  }

  /** An empty tensor holds nothing, however large its other sizes are. Those would still cost time and memory. */
  #checkEmptyInputs(): void {
    const { batch, q, k, v, inputs } = this;
    if (!batch || [inputs.Q, inputs.K, inputs.V].every(({ dims }) => product(dims))) return;
    const sizes = [batch, q.heads, q.rows, k.rows, v.columns];
    const most = Object.values(inputs).reduce(
      (sum, tensor) => sum + (tensor ? 256 * product(tensor.dims) : 0),
      2 ** 20,
    );
    if (product(sizes.filter(Boolean)) <= most) return;
    const subject = 'with an empty input, [batch, heads, queries, keys, value channels]';
    reject(subject, `sizes that, but for zeros, multiply to at most ${most}`, describe(sizes));
  }

  #tokens(name: string, types: ElementType[]): View {
    const [tensor, packed] = [this.get(name, types), this.packed.includes(name.toLowerCase())];
    if (tensor?.dims.length !== 4) {
      this.rejectShape(name, packed ? '[batch, tokens, heads, channels]' : '[batch, heads, tokens, channels]');
    }
    const [batch, second, third, channels] = tensor.dims;
    requireAtMost(`the token count of ${name}`, packed ? second : third, 2 ** 30);
    return this.#joinBatch(name, tensor, packed ? [batch, third, second, channels] : tensor.dims, packed);
  }

  #logits(name: string, types: ElementType[]): View | undefined {
    const tensor = this.get(name, types);
    if (!tensor) return undefined;
    if (tensor.dims.length > 4) this.rejectShape(name, 'of rank 4 or less');
    const [shape, full] = [[1, 1, 1, 1, ...tensor.dims].slice(-4), [this.q.heads, this.q.rows, this.k.rows]];
    if (!full.every((size, axis) => fits(shape[axis + 1], size))) {
      this.rejectShape(name, `broadcastable to [batch, ${full.join(', ')}]`);
    }
    return this.#joinBatch(name, tensor, shape);
  }

  #joinBatch(name: string, tensor: GpuTensor, shape: readonly number[], packed = false): View {
    if (this.batch === 1) this.batch = shape[0];
    if (!fits(shape[0], this.batch)) reject(`the batch size of ${name}`, `1 or ${this.batch}`, shape[0]);
    return viewAs(tensor, shape, packed);
  }
}
