import type { ElementType } from '../builder/onnx/element-type.js';
import { fromFloat16Bits } from '../builder/onnx/float16.js';
import { product } from '../builder/onnx/tensor.js';
import { InputError } from '../common/errors.js';
import { checkLimit } from '../common/limits.js';

/** The array that holds each type's bytes. */
export const arrayKinds = {
  float16: Uint16Array,
  float32: Float32Array,
  float64: Float64Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  bool: Uint8Array,
} satisfies Partial<Record<ElementType, unknown>>;

export type NumericType = keyof typeof arrayKinds;
export type ArrayOfNumbers = InstanceType<(typeof arrayKinds)[NumericType]>;

export const isNumeric = (type: string | undefined): type is NumericType => Object.hasOwn(arrayKinds, type ?? '');

/** Values in row-major order. 64-bit integers are bigints, so that none is rounded, and float16 is a Float32Array. */
export interface NumericArray {
  type: NumericType;
  dims: readonly number[];
  data: ArrayOfNumbers;
}

export const describeShape = (dims: readonly (number | string | undefined)[]): string =>
  `[${dims.map((size) => size ?? '?').join(', ')}]`;

/** Reads little-endian, row-major bytes. The result may share their memory. */
export function arrayFromBytes(type: NumericType, dims: readonly number[], bytes: Uint8Array): NumericArray {
  checkLimit('rank', dims.length, 'it');
  const Kind = arrayKinds[type];
  const needed = product(dims) * Kind.BYTES_PER_ELEMENT;
  if (bytes.length !== needed) {
    const cause = bytes.length < needed ? 'truncated' : 'damaged';
    throw new InputError(`it is ${cause}: ${type} ${describeShape(dims)} needs ${needed} bytes, not ${bytes.length}`);
  }
  const aligned = bytes.byteOffset % Kind.BYTES_PER_ELEMENT ? new Uint8Array(bytes) : bytes;
  const data = new Kind(aligned.buffer as ArrayBuffer, aligned.byteOffset, product(dims));
  if (type !== 'float16') return { type, dims, data };
  return { type, dims, data: new Float32Array(data as Uint16Array).map(fromFloat16Bits) };
}
