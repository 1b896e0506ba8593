import { InputError } from '../../builder/errors.js';
import { product } from '../../builder/tensor.js';
import { describeShape } from '../arrays.js';
import type { Found, FoundArrays } from './sample.js';

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** Reads one sample, an array of samples, or `{cases: [{inputs}]}`. Any other JSON holds none. */
export function readJsonSamples(bytes: Uint8Array): FoundArrays[] {
  const root = parse(decodeText(bytes));
  const list = isRecord(root) && Array.isArray(root.cases) && root.cases.every(isRecord) ? root.cases : [root].flat();
  if (!list.some(isRecord)) return [];
  return list.map((entry, index) => {
    if (!isRecord(entry)) throw new InputError(`sample ${index} is not an object of inputs by name`);
    const sample = isRecord(entry.inputs) && !('data' in entry.inputs) ? entry.inputs : entry;
    return new Map(Object.entries(sample).map(([name, value]) => [name, () => readArray(value)]));
  });
}

/** JSON starts with an ASCII character, so its zero bytes show the encoding even without a byte-order mark. */
function decodeText(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new InputError('it is binary or UTF-32; save it as JSON in UTF-8');
  }
  const encoding = first === 0xfe || first === 0 ? 'utf-16be' : first === 0xff || second === 0 ? 'utf-16le' : 'utf-8';
  if (bytes.length > 500 * 2 ** 20) throw new InputError('it is too large for JSON; use .npz');
  return new TextDecoder(encoding).decode(bytes);
}

/** Strings, the words that Python writes for what JSON lacks, and integers that a double would round. */
const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"|NaN|-?Infinity|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;

/** Common mistakes, as they look once the strings are taken out. */
const mistakes: [sign: RegExp, remedy: string][] = [
  [/^\s*</, 'this is an HTML page; download the raw file'],
  [/```/, 'remove the Markdown fence around it'],
  [/\/[/*]|#/, 'remove the comments'],
  [/'/, 'it has single quotes; write it with json.dump'],
  [/,\s*[\]}]/, 'remove the comma before a closing bracket'],
  [/}\s*{/, 'put the samples in one array, with commas between them'],
];

function parse(text: string): unknown {
  try {
    return JSON.parse(text.replace(tokens, (token) => (token[0] === '"' ? token : `"${token}"`)));
  } catch (cause) {
    const outline = text.replace(tokens, '0');
    const mistake = mistakes.find(([sign]) => sign.test(outline))?.[1];
    throw new InputError(`not valid JSON: ${mistake ?? (cause as Error).message.replace(/\s+/g, ' ')}`, { cause });
  }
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

  if (!Array.isArray(stated) || !stated.every((size) => /^\d+$/.test(String(size)))) {
    throw new InputError(`expected dims that are a list of sizes, found ${JSON.stringify(stated).slice(0, 40)}`);
  }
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
