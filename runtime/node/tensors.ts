import type { InferenceSession, Tensor } from 'onnxruntime-node';
import { bytesOf } from '../bytes.js';
import type { NativeMetadata, NativeTensor } from './addon.js';

interface ArrayType {
  new (buffer: ArrayBuffer): Tensor.DataType;
  name: string;
}

interface ElementType {
  name: Tensor.Type;
  /** In ONNX's `TensorProto.DataType`. */
  id: number;
  /** The arrays that may hold it. Outputs use the first. */
  arrays: ArrayType[];
}

const { Float16Array } = globalThis as { Float16Array?: ArrayType };

const elementTypes: ElementType[] = [
  { name: 'float32', id: 1, arrays: [Float32Array] },
  { name: 'uint8', id: 2, arrays: [Uint8Array, Uint8ClampedArray as unknown as ArrayType] },
  { name: 'int8', id: 3, arrays: [Int8Array] },
  { name: 'uint16', id: 4, arrays: [Uint16Array] },
  { name: 'int16', id: 5, arrays: [Int16Array] },
  { name: 'int32', id: 6, arrays: [Int32Array] },
  { name: 'int64', id: 7, arrays: [BigInt64Array] },
  { name: 'string', id: 8, arrays: [] },
  { name: 'bool', id: 9, arrays: [Uint8Array] },
  { name: 'float16', id: 10, arrays: Float16Array ? [Float16Array, Uint16Array] : [Uint16Array] },
  { name: 'float64', id: 11, arrays: [Float64Array] },
  { name: 'uint32', id: 12, arrays: [Uint32Array] },
  { name: 'uint64', id: 13, arrays: [BigUint64Array] },
  { name: 'uint4', id: 21, arrays: [Uint8Array] },
  { name: 'int4', id: 22, arrays: [Uint8Array] },
];
const typesByName = new Map(elementTypes.map((type) => [type.name, type]));
const typesById = new Map(elementTypes.map((type) => [type.id, type]));

function typeWithId(name: string, id: number): ElementType {
  const type = typesById.get(id);
  if (!type) throw new Error(`'${name}' has ONNX element type ${id}, which Node lacks. Cast it inside the model.`);
  return type;
}

/** Tensors are mutable and callers may pass look-alikes, so nothing about one is taken on trust. */
function checkTensor(name: string, tensor: Tensor): ElementType {
  const type = typesByName.get(tensor?.type);
  if (!type) throw new TypeError(`'${name}' must be a Tensor of a supported type.`);
  const { dims, data } = tensor;
  if (!Array.isArray(dims) || !dims.every((size) => Number.isSafeInteger(size) && size >= 0)) {
    throw new TypeError(`The dims of '${name}' must be an array of non-negative integers.`);
  }
  if (type.name === 'string') {
    if (!Array.isArray(data) || !data.every((item) => typeof item === 'string')) {
      throw new TypeError(`The data of '${name}' must be an array of strings.`);
    }
  } else if (!ArrayBuffer.isView(data) || !type.arrays.some((array) => array.name === data[Symbol.toStringTag])) {
    throw new TypeError(`The data of '${name}' must be a ${type.arrays[0].name}, as its type is ${type.name}.`);
  }
  const count = dims.reduce((product, size) => product * size, 1);
  const length = type.name.endsWith('int4') ? Math.ceil(count / 2) : count;
  if (data.length !== length) {
    const hint = data.length === 0 ? ' Was its buffer transferred?' : '';
    throw new RangeError(`'${name}' has ${data.length} elements, but its dims [${dims}] need ${length}.${hint}`);
  }
  return type;
}

/** Bytes that another thread may read. The addon keeps them alive, but cannot stop a buffer from shrinking. */
export function lend(view: ArrayBufferView): Uint8Array {
  return (view.buffer as { resizable?: boolean }).resizable ? bytesOf(view).slice() : bytesOf(view);
}

export function toNative(name: string, tensor: Tensor): NativeTensor<Uint8Array> {
  const { id } = checkTensor(name, tensor);
  const { type, dims, data } = tensor;
  if (Array.isArray(data)) return { type: id, dims, data };
  // Kernels check indices and then trust them, so a write in mid-run must not reach those.
  const mayBeIndices = type === 'int32' || type === 'int64';
  return { type: id, dims, data: mayBeIndices ? bytesOf(data).slice() : lend(data) };
}

export type TensorParts = Pick<Tensor, 'type' | 'dims' | 'data'>;

export function fromNative(name: string, { type: id, dims, data }: NativeTensor<ArrayBuffer>): TensorParts {
  const type = typeWithId(name, id);
  return { type: type.name, dims, data: Array.isArray(data) ? data : new type.arrays[0](data) };
}

/** Fills a preallocated output. */
export function copyInto(name: string, target: Tensor, source: TensorParts): Tensor {
  checkTensor(name, target);
  const [expected, given] = [source, target].map(({ type, dims }) => `${type}[${dims}]`);
  if (given !== expected) throw new Error(`Output '${name}' is ${expected}, but its preallocated tensor is ${given}.`);
  if (Array.isArray(source.data)) Object.assign(target.data, source.data);
  else bytesOf(target.data as ArrayBufferView).set(bytesOf(source.data));
  return target;
}

export function toMetadata({ name, tensor }: NativeMetadata): InferenceSession.ValueMetadata {
  if (!tensor) return { name, isTensor: false };
  const shape = tensor.dims.map((size, axis) => (size < 0 ? tensor.symbols[axis] : size));
  return { name, isTensor: true, type: typeWithId(name, tensor.type).name, shape };
}
