import { isFloat, isInteger, roundTo } from '../../builder/onnx/element-type.js';
import { toFloat16Bits } from '../../builder/onnx/float16.js';
import { InputError } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import { arrayKinds, describeShape, type NumericType } from '../../formats/arrays.js';
import { about } from '../../runtime/node/files.js';
import type { Feed, Found, FoundArrays, InputSpec, Notify, Sample } from './sample.js';

export function listNames(names: readonly string[]): string {
  const shown = names.slice(0, 6).map((name) => `"${name}"`);
  return shown.join(', ') + (names.length > shown.length ? ` and ${names.length - shown.length} more` : '');
}

/** Picks the model's inputs from a sample's arrays. A lone array serves a lone input, whatever its name. */
export function toFeeds(arrays: FoundArrays, inputs: readonly InputSpec[], notify: Notify): Sample['feeds'] {
  const names = [...arrays.keys()];
  const named = inputs.length === 1 && arrays.size === 1 ? new Map([[inputs[0].name, arrays.get(names[0])!]]) : arrays;
  const wanted = inputs.map(({ name }) => name);
  const missing = wanted.filter((name) => !named.has(name));
  if (missing.length) {
    throw new InputError(`the model needs ${listNames(missing)}, but the sample has ${listNames(names) || 'nothing'}`);
  }
  const unused = [...named.keys()].filter((name) => !wanted.includes(name));
  if (unused.length) notify(`Not used, as the model needs no such input: ${listNames(unused)}.`);

  const feeds = inputs.map((input) => {
    try {
      return [input.name, toFeed(named.get(input.name)!(), input)];
    } catch (error) {
      throw about(`input "${input.name}"`, error);
    }
  });
  return Object.fromEntries(feeds);
}

/** Gives an array the input's type and rank, where that keeps its meaning. */
export function toFeed(found: Found, input: InputSpec): Feed {
  const { type } = input;
  checkLimit('sampleElements', found.data.length, 'it');
  const dims = fitShape(found.dims, input);
  const refuse = (index: number): never => {
    const value = found.data[index];
    const shown = typeof value === 'string' || typeof value === 'object' ? JSON.stringify(value) : String(value);
    throw new InputError(`expected ${type} values, found ${shown.slice(0, 40)} at element ${index}`);
  };
  if (type === 'string') {
    return { type, dims, data: Array.from(found.data, (value, i) => (typeof value === 'string' ? value : refuse(i))) };
  }
  if (found.type === type && found.data instanceof arrayKinds[type]) return { type, dims, data: found.data } as Feed;

  const convert = isFloat(type) ? floatConverter(type, isInteger(found.type)) : integerConverter(type);
  const data = new arrayKinds[type](found.data.length);
  for (let i = 0; i < data.length; i++) {
    const value = numberOf(found.data[i]);
    data[i] = (value === undefined ? value : convert(value)) ?? refuse(i);
  }
  return { type, dims, data };
}

function fitShape(dims: readonly number[], { dims: declared }: InputSpec): readonly number[] {
  if (!declared) return dims;
  const fits = (sizes: readonly number[]): boolean =>
    sizes.length === declared.length &&
    declared.every((size, axis) => typeof size !== 'number' || size === sizes[axis]);
  const asScalar = dims.length === 1 && dims[0] === 1 ? [[]] : [];
  const fitting = [dims, [1, ...dims], ...asScalar].find(fits);
  if (fitting) return fitting;
  throw new InputError(`expected the shape ${describeShape(declared)}, found ${describeShape(dims)}`);
}

function numberOf(value: unknown): number | bigint | undefined {
  if (typeof value === 'number' || typeof value === 'bigint') return value;
  if (typeof value === 'boolean') return Number(value);
  // No double needs more characters, and parsing takes more than linear time.
  if (typeof value !== 'string' || value.length > 400) return undefined;
  const text = value.trim().toLowerCase();
  if (/^[+-]?\d+$/.test(text)) return BigInt(text);
  if (/^[+-]?inf(inity)?$/.test(text)) return text[0] === '-' ? -Infinity : Infinity;
  return /^(nan|[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)$/.test(text) ? Number(text) : undefined;
}

/** Gives what to store, or undefined if the type cannot hold the value. */
type Converter = (value: number | bigint) => number | bigint | undefined;

/** A float may be rounded, but not an integer. Neither may overflow. */
function floatConverter(type: NumericType, exact: boolean): Converter {
  return (value) => {
    const rounded = roundTo(type, Number(value));
    if (exact ? rounded != value : Number.isFinite(Number(value)) && !Number.isFinite(rounded)) return undefined;
    return type === 'float16' ? toFloat16Bits(rounded) : rounded;
  };
}

function integerConverter(type: NumericType): Converter {
  const bits = type === 'bool' ? 1 : 8 * arrayKinds[type].BYTES_PER_ELEMENT;
  const [low, end] = type.startsWith('int') ? [-(2 ** (bits - 1)), 2 ** (bits - 1)] : [0, 2 ** bits];
  return (value) => {
    // A float beyond 2^53 no longer says which integer was meant.
    if ((typeof value === 'number' && !Number.isSafeInteger(value)) || value < low || value >= end) return undefined;
    return bits === 64 ? BigInt(value) : Number(value);
  };
}
