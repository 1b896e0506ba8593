import { fromFloat16Bits, toFloat16Bits } from './float16.js';
import { DataType } from './proto.js';

// Named as in ORT's JavaScript API.
const codes = {
  float32: DataType.FLOAT,
  float16: DataType.FLOAT16,
  float64: DataType.DOUBLE,
  bfloat16: DataType.BFLOAT16,
  int8: DataType.INT8,
  int16: DataType.INT16,
  int32: DataType.INT32,
  int64: DataType.INT64,
  uint8: DataType.UINT8,
  uint16: DataType.UINT16,
  uint32: DataType.UINT32,
  uint64: DataType.UINT64,
  bool: DataType.BOOL,
  string: DataType.STRING,
  uint4: 21,
  int4: 22,
};

export type ElementType = keyof typeof codes;

const names = new Map(Object.entries(codes).map(([name, code]) => [code as number, name as ElementType]));

export const typeCode = (type: ElementType): number => codes[type];
export const typeOfCode = (code: number | null | undefined): ElementType | undefined => names.get(code ?? 0);
export const isFloat = (type: ElementType | undefined): boolean => !!type?.includes('float');
export const isInteger = (type: ElementType | undefined): boolean => !!type?.includes('int');

/** The lowest finite float16, or else float32. */
export const lowest = (type: ElementType): number => (type === 'float16' ? -65504 : -3.4028234663852886e38);

/** What becomes of a number when it is stored in this type. Integers are taken to be in range. */
export function roundTo(type: ElementType | undefined, value: number): number {
  if (type === 'bool') return value === 0 ? 0 : 1;
  if (type === 'float32') return Math.fround(value);
  if (type === 'float16') return fromFloat16Bits(toFloat16Bits(value));
  return isInteger(type) ? Math.trunc(value) + 0 : value;
}
