import { product } from '../../builder/onnx/tensor.js';
import { InputError } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import { describeShape } from '../../formats/arrays.js';
import { isRecord, parseJson } from '../../formats/json.js';
import type { Found, FoundArrays } from './sample.js';

/** Reads one sample, an array of samples, or `{cases: [{inputs}]}`. Any other JSON holds none. */
export function readJsonSamples(bytes: Uint8Array): FoundArrays[] {
  const root = parseJson(bytes);
  const list = isRecord(root) && Array.isArray(root.cases) && root.cases.every(isRecord) ? root.cases : [root].flat();
  if (!list.some(isRecord)) return [];
  return list.map((entry, index) => {
    if (!isRecord(entry)) throw new InputError(`sample ${index} is not an object of inputs by name`);
    const sample = isRecord(entry.inputs) && !('data' in entry.inputs) ? entry.inputs : entry;
    return new Map(Object.entries(sample).map(([name, value]) => [name, () => readArray(value)]));
  });
}

/** Numbers in JSON stand for themselves, so `type` adds nothing: they are converted to what the model takes. */
function readArray(value: unknown): Found {
  if (!isRecord(value)) return flatten(value);
  if (value.data === undefined) {
    throw new InputError(`expected {type, dims, data} or an array, found {${Object.keys(value).slice(0, 6)}}`);
  }
  // JSON.stringify writes a typed array as an object with the keys 0, 1, 2 and so on.
  const isIndexed = isRecord(value.data) && Object.keys(value.data).every((key, index) => key === String(index));
  const nested = flatten(isIndexed ? Object.values(value.data as object) : value.data);
  const stated = value.dims ?? value.shape;
  if (stated === undefined) return nested;

  if (!Array.isArray(stated) || !stated.every((size) => typeof size !== 'object' && /^\d{1,15}$/.test(String(size)))) {
    throw new InputError(`expected dims that are a list of sizes, found ${JSON.stringify(stated).slice(0, 40)}`);
  }
  checkLimit('rank', stated.length, 'it');
  const dims = stated.map(Number);
  const withoutOnes = (sizes: readonly number[]): string => String(sizes.filter((size) => size !== 1));
  const disagrees = nested.dims.length > 1 && product(dims) > 0 && withoutOnes(nested.dims) !== withoutOnes(dims);
  if (product(dims) !== nested.data.length || disagrees) {
    const found = nested.dims.length > 1 ? `data nested as ${describeShape(nested.dims)}` : nested.data.length;
    throw new InputError(`expected ${product(dims)} values for the dims ${describeShape(dims)}, found ${found}`);
  }
  return { dims, data: nested.data };
}

function flatten(value: unknown): Found {
  const dims: number[] = [];
  let data = [value];
  while (data.some(Array.isArray)) {
    const { length } = data.find(Array.isArray)!;
    if (!data.every((row) => Array.isArray(row) && row.length === length)) {
      throw new InputError(`expected rows of equal length on axis ${dims.length}, found ragged ones; pad them`);
    }
    dims.push(length);
    data = data.flat();
  }
  return { dims, data };
}
