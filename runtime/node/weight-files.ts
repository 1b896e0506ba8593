import { closeSync, openSync, readSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, relative, resolve, sep, win32 } from 'node:path';
import { type ExternalData, type ExternalRange, externalRange } from '../../builder/onnx/external-data.js';
import type { TensorProto } from '../../builder/onnx/proto.js';
import { product, tensorDims } from '../../builder/onnx/tensor.js';
import { InputError } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import { about, isLfsPointer, requireFile } from './files.js';

/** Bits an element, indexed by ONNX's `TensorProto.DataType`. Strings, and types newer than this list, have none. */
const elementBits = [0, 32, 8, 8, 16, 16, 32, 64, 0, 8, 16, 64, 32, 64, 64, 128, 16, 8, 8, 8, 8, 4, 4, 4, 8, 2, 2];

/** A tensor's range with its length, which ORT takes from the shape where the model gives none, or 0. */
export function fullRange(tensor: TensorProto): Required<ExternalRange> {
  const range = externalRange(tensor);
  const [dims, bits] = [tensorDims(tensor), elementBits[tensor.dataType ?? 0]];
  const length = bits ? Math.ceil((product(dims) * bits) / 8) : range.length;
  if (length === undefined || dims.some((size) => size < 0)) {
    throw new InputError(`the model is damaged: tensor "${tensor.name}" has no valid type, shape or length`);
  }
  if (range.length && range.length !== length) {
    throw new InputError(
      `the model is damaged: tensor "${tensor.name}" of shape [${dims}] needs ${length} bytes, not ${range.length}`,
    );
  }
  return { ...range, length };
}

function isInside(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route.split(sep)[0] !== '..' && !isAbsolute(route);
}

interface WeightFile {
  path: string;
  size: number;
}

/** The weight files of the model at a path. None is kept open. */
export class WeightFiles implements ExternalData {
  /** The model's folder, from which the files' locations start. */
  readonly folder: string;
  /**
   * Hugging Face's cache links a model and its weights into one flat folder, `blobs`. ORT allows all of any folder that
   * a model links into, but an archive unpacked at home could then reach the user's keys.
   */
  readonly #blobs?: string;
  readonly #ranges = new Set<string>();
  /** By real path, the bytes that a copy of the tensors would take. */
  readonly #claimed = new Map<string, number>();
  readonly #files = new Map<string, WeightFile>();

  constructor(modelPath: string) {
    this.folder = realpathSync.native(dirname(modelPath));
    const linked = dirname(realpathSync.native(modelPath));
    if (basename(linked) === 'blobs') this.#blobs = linked;
  }

  /** Whether the file at this real path holds some of the weights. */
  includes(path: string): boolean {
    return [...this.#files].some(([location, file]) => [file.path, resolve(this.folder, location)].includes(path));
  }

  check(tensor: TensorProto): Required<ExternalRange> {
    const range = fullRange(tensor);
    const end = range.offset + range.length;
    return this.#withFile(range.location, (file) => {
      if (end <= file.size) return this.#claim(file, range);
      throw new InputError(
        isLfsPointer(readRange(file.path, 0, Math.min(file.size, 64)))
          ? 'this is a Git LFS pointer; run `git lfs pull`'
          : `it has ${file.size} bytes, but tensor "${tensor.name}" needs ${end}; download or export it again`,
      );
    });
  }

  read({ location, offset, length }: ExternalRange): Uint8Array {
    return this.#withFile(location, ({ path, size }) => readRange(path, offset, length ?? Math.max(0, size - offset)));
  }

  /** Ranges that overlap without being equal are each copied, so a small file could fill the disk. */
  #claim({ path, size }: WeightFile, range: Required<ExternalRange>): Required<ExternalRange> {
    const key = JSON.stringify(range);
    if (!this.#ranges.has(key)) this.#claimed.set(path, (this.#claimed.get(path) ?? 0) + range.length);
    this.#ranges.add(key);
    checkLimit('weightReuse', this.#claimed.get(path)! / size, 'it');
    return range;
  }

  #withFile<T>(location: string, use: (file: WeightFile) => T): T {
    try {
      if (!this.#files.has(location)) this.#files.set(location, this.#find(location));
      return use(this.#files.get(location)!);
    } catch (error) {
      throw about(`weights file "${location}"`, error);
    }
  }

  #find(location: string): WeightFile {
    const outside = new InputError(
      "it lies outside the model's folder; store the weights beside the model, not a link to them",
    );
    const named = resolve(this.folder, location);
    if (win32.isAbsolute(location)) throw new InputError("its path must be relative to the model's folder");
    // After a link, `..` leads elsewhere than the text suggests.
    if (location.split(/[/\\]/).includes('..') || !isInside(this.folder, named)) throw outside;
    const stats = statSync(named, { throwIfNoEntry: false });
    if (!stats) throw new InputError("it is missing; copy it into the model's folder");
    const path = realpathSync.native(named);
    if (!isInside(this.folder, path) && dirname(path) !== this.#blobs) throw outside;
    requireFile(stats);
    closeSync(openSync(path, 'r')); // Shows a lack of permission now, and not halfway through a job.
    return { path, size: stats.size };
  }
}

export function readRange(path: string, offset: number, length: number): Uint8Array {
  const bytes = Buffer.allocUnsafeSlow(length);
  const file = openSync(path, 'r');
  try {
    for (let done = 0; done < length;) {
      const count = readSync(file, bytes, done, Math.min(length - done, 2 ** 30), offset + done);
      if (!count) throw new InputError(`it ends before byte ${offset + length}`);
      done += count;
    }
    return bytes;
  } finally {
    closeSync(file);
  }
}
