import { InputError } from '../../common/errors.js';
import { listedNumbers } from './codec.js';
import { type ElementType, typeCode, typeOfCode } from './element-type.js';
import { fromFloat16Bits, toFloat16Bits } from './float16.js';
import { type Int64, type ListedNumbers, type TensorProto, toNumber } from './proto.js';

export type Numbers = ArrayLike<number> & Iterable<number>;

/** A tensor whose elements are plain numbers, whatever their stored type. */
export interface Tensor {
  type: ElementType;
  dims: readonly number[];
  data: Numbers;
}

export const product = (sizes: readonly number[]): number => sizes.reduce((a, b) => a * b, 1);

interface Storage {
  bytes: number;
  read(buffer: ArrayBuffer): Numbers;
  write(data: Numbers): ArrayBufferView;
}

type NumberArray = { BYTES_PER_ELEMENT: number; new (source: never): Numbers & ArrayBufferView };

const plain = (Kind: NumberArray): Storage => ({
  bytes: Kind.BYTES_PER_ELEMENT,
  read: (buffer) => new Kind(buffer as never),
  write: (data) => new Kind(data as never),
});

// 2^63 is what INT64_MAX rounds to as a number, and it must not wrap around.
const toInt64 = (value: number): bigint => (value >= 2 ** 63 ? 2n ** 63n - 1n : BigInt(value));

const storages: Partial<Record<ElementType, Storage>> = {
  float32: plain(Float32Array),
  float64: plain(Float64Array),
  int8: plain(Int8Array),
  int16: plain(Int16Array),
  int32: plain(Int32Array),
  uint8: plain(Uint8Array),
  uint16: plain(Uint16Array),
  uint32: plain(Uint32Array),
  bool: plain(Uint8Array),
  float16: {
    bytes: 2,
    read: (buffer) => new Float32Array(new Uint16Array(buffer)).map(fromFloat16Bits),
    write: (data) => Uint16Array.from(data, toFloat16Bits),
  },
  int64: {
    bytes: 8,
    read(buffer) {
      const integers = new BigInt64Array(buffer);
      return new Float64Array(integers.length).map((_, at) => Number(integers[at]));
    },
    write: (data) => BigInt64Array.from(data, toInt64),
  },
};

/** @internal */
export function encodeTensor({ type, dims, data }: Tensor, name?: string): TensorProto {
  const storage = storages[type];
  if (!storage) throw new InputError(`cannot write a ${type} tensor`);
  if (data.length !== product(dims)) {
    throw new InputError(`a tensor of shape [${dims}] needs ${product(dims)} values, not ${data.length}`);
  }
  return { name, dataType: typeCode(type), dims: [...dims], rawData: new Uint8Array(storage.write(data).buffer) };
}

/** @internal */
export const tensorDims = (proto: TensorProto): number[] => (proto.dims ?? []).map(toNumber);

/**
 * Undefined for types that are not plain numbers. `bytes` stands in for data that is stored outside the model.
 * @internal
 */
export function decodeTensor(proto: TensorProto, bytes = proto.rawData): Tensor | undefined {
  const type = typeOfCode(proto.dataType);
  const storage = type && storages[type];
  if (!storage) return undefined;
  const dims = tensorDims(proto);
  const whole = !bytes?.length || bytes.length === product(dims) * storage.bytes;
  // The copy aligns the bytes.
  const data = bytes?.length && whole ? storage.read(new Uint8Array(bytes).buffer) : listOf(listedNumbers(proto), type);
  if (!whole || data.length !== product(dims)) {
    throw new InputError(`the model is damaged: the data of tensor "${proto.name}" does not fit its shape [${dims}]`);
  }
  return { type, dims, data };
}

function listOf(lists: ListedNumbers, type: ElementType): Numbers {
  if (type === 'float32') return lists.floatData;
  if (type === 'float64') return lists.doubleData;
  if (type === 'float16') return lists.int32Data.map(fromFloat16Bits);
  const integers = type === 'int64' ? lists.int64Data : type === 'uint32' ? lists.uint64Data : lists.int32Data;
  return (integers as Int64[]).map(toNumber);
}
