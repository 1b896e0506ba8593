// The format: 8 bytes of header length, a JSON header, then the tensors' bytes.
import { InputError } from '../common/errors.js';
import { arrayFromBytes, type NumericArray, type NumericType } from './arrays.js';
import { areCounts, parseJson } from './json.js';

const floatTypes = new Map<unknown, NumericType>([
  ['F16', 'float16'],
  ['F32', 'float32'],
  ['F64', 'float64'],
]);

/** Each tensor is decoded when it is asked for. */
export function readSafetensors(bytes: Uint8Array): Map<string, () => NumericArray> {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  if (bytes.length < 10 || bytes[8] !== 0x7b) throw new InputError('it is neither a safetensors nor a .npz file');
  const start = 8 + Number(view.getBigUint64(0, true));
  if (start > bytes.length) throw new InputError('it is truncated inside its header');
  let header: Record<string, Record<string, unknown> | null>;
  try {
    header = parseJson(bytes.subarray(8, start)) as typeof header;
  } catch (cause) {
    throw new InputError('its safetensors header is damaged', { cause });
  }
  delete header.__metadata__;
  return new Map(
    Object.entries(header).map(([name, entry]) => [name, () => decode(entry ?? {}, bytes.subarray(start))]),
  );
}

function decode({ dtype, shape, data_offsets: range }: Record<string, unknown>, data: Uint8Array): NumericArray {
  if (typeof dtype !== 'string' || !areCounts(shape) || !areCounts(range) || range.length !== 2)
    throw new InputError('its header entry is damaged');
  const bytes = data.subarray(range[0], range[1]);
  if (dtype === 'BF16') {
    // The upper half of a float32.
    const widened = new Uint32Array(arrayFromBytes('uint16', shape, bytes).data as Uint16Array).map(
      (bits) => bits << 16,
    );
    return { type: 'float32', dims: shape, data: new Float32Array(widened.buffer) };
  }
  const type = floatTypes.get(dtype);
  if (!type) throw new InputError(`it is ${dtype}, and weights must be F32, F16, BF16 or F64`);
  return arrayFromBytes(type, shape, bytes);
}
