// NumPy's format: a magic word, a version, the header's length, a Python dict that describes the array, and its bytes.
import { InputError } from '../common/errors.js';
import { checkLimit } from '../common/limits.js';
import { arrayFromBytes, isNumeric, type NumericArray, type NumericType } from './arrays.js';

export const isNpy = (bytes: Uint8Array): boolean => String.fromCharCode(...bytes.subarray(0, 6)) === '\x93NUMPY';

/** Reads a numeric array of either byte order, in C or Fortran order. */
export function readNpy(bytes: Uint8Array): NumericArray {
  if (!isNpy(bytes)) throw new InputError('not a .npy file; write it with numpy.save');
  const { descr, dims, fortran, start } = readHeader(bytes);
  const { type, width, bigEndian } = elementOf(descr);
  let body = bytes.subarray(start);
  if (bigEndian) body = swapped(body, width);
  const array = arrayFromBytes(type, dims, body);
  return fortran ? inRowOrder(array) : array;
}

function readHeader(bytes: Uint8Array): { descr: string; dims: number[]; fortran: boolean; start: number } {
  const version = bytes[6];
  if (version > 3) throw new InputError(`version ${version} of the .npy format is not supported`);
  const from = version === 1 ? 10 : 12;
  const start = from + bytes.subarray(8, from).reduceRight((length, byte) => length * 256 + byte, 0);
  if (start > bytes.length) throw new InputError('it is truncated within its header');
  checkLimit('npyHeaderBytes', start - from, 'its header');

  const header = new TextDecoder().decode(bytes.subarray(from, start));
  const field = (name: string, value: RegExp): string => {
    const found = new RegExp(`['"]${name}['"]\\s*:\\s*${value.source}`).exec(header);
    if (!found) throw new InputError(`its .npy header is damaged: it has no valid "${name}"`);
    return found[1];
  };
  return {
    descr: field('descr', /['"]?(\[|[^'"]+)/),
    dims: (field('shape', /\(([\d\sL,]*)\)/).match(/\d+/g) ?? []).map(Number),
    fortran: field('fortran_order', /(True|False)/) === 'True',
    start,
  };
}

const families: Record<string, string> = { f: 'float', i: 'int', u: 'uint' };
const otherContents: Record<string, string> = {
  O: 'pickled Python objects, as a dict or a ragged list becomes',
  U: 'text',
  S: 'text',
  '[': 'records',
};

function elementOf(descr: string): { type: NumericType; width: number; bigEndian: boolean } {
  const [, order, letter, digits] = /^([<>|=]?)(.)(\d*)/s.exec(descr)!;
  const width = Number(digits);
  const type = letter === 'b' && width === 1 ? 'bool' : `${families[letter]}${8 * width}`;
  if (isNumeric(type)) return { type, width, bigEndian: order === '>' };
  throw new InputError(`it holds ${otherContents[letter] ?? `the NumPy type ${descr}`}; save plain numeric arrays`);
}

/** Widths are powers of two, so flipping an index's low bits mirrors it within its element. */
const swapped = (bytes: Uint8Array, width: number): Uint8Array =>
  new Uint8Array(bytes.length).map((_, index) => bytes[index ^ (width - 1)]);

function inRowOrder({ type, dims, data }: NumericArray): NumericArray {
  const reordered = data.slice();
  for (let from = 0; from < data.length; from++) {
    let [rest, to] = [from, 0];
    for (const size of dims) [rest, to] = [Math.floor(rest / size), to * size + (rest % size)];
    reordered[to] = data[from];
  }
  return { type, dims, data: reordered };
}
