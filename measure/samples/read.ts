import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { InputError } from '../../common/errors.js';
import { isNpy, readNpy } from '../../formats/npy.js';
import { readNpz } from '../../formats/npz.js';
import { isZip } from '../../formats/zip.js';
import { concerning, isLfsPointer, readWholeFile } from '../../runtime/node/files.js';
import { listNames, toFeeds } from './convert.js';
import { readJsonSamples } from './json.js';
import type { Found, FoundArrays, InputSpec, Notify, Sample } from './sample.js';
import { readTensorProto } from './tensor-proto.js';

const formats = '.npz, .npy, .json or test_data_set_N folders';
const naturalOrder = new Intl.Collator('en', { numeric: true }).compare;

type Source = [name: string, arrays: FoundArrays];

/** The samples in a file or folder, in natural order and fitted to the inputs. One file is in memory at a time. */
export async function* readSamples(
  path: string,
  inputs: readonly InputSpec[],
  notify: Notify = () => {},
): AsyncGenerator<Sample> {
  const isFolder = (await concerning(path, () => stat(path))).isDirectory();
  let count = 0;
  for await (const [name, arrays] of isFolder ? readFolder(path, inputs, notify) : await readFile(path, inputs)) {
    count++;
    yield { name, feeds: await concerning(name, () => toFeeds(arrays, inputs, notify)) };
  }
  if (count) return;
  const expected = isFolder ? formats : '{name: {type, dims, data}}';
  throw new InputError(`${path}: it holds no samples; expected ${expected} for ${listNames(namesOf(inputs))}`);
}

const namesOf = (inputs: readonly InputSpec[]): string[] => inputs.map(({ name }) => name);

async function* readFolder(folder: string, inputs: readonly InputSpec[], notify: Notify): AsyncGenerator<Source> {
  const entries = (await concerning(folder, () => readdir(folder))).sort(naturalOrder);
  const names = namesOf(inputs);
  if (entries.some((entry) => /^input_\d+\.pb$/.test(entry))) {
    return yield [folder, await readTestData(folder, entries, names)];
  }
  if (names.length > 1 && names.every((name) => entries.includes(`${name}.npy`))) {
    const arrays = await Promise.all(names.map((name) => readWith(readNpy, join(folder, `${name}.npy`))));
    return yield [folder, new Map(names.map((name, index) => [name, () => arrays[index]]))];
  }
  for (const entry of entries) {
    const path = join(folder, entry);
    if (/^test_data_set_\d+$/.test(entry)) {
      yield [path, await readTestData(path, await concerning(path, () => readdir(path)), names)];
    } else if (/^[^.].*\.(npz|npy|json)$/i.test(entry)) {
      const sources = await readFile(path, inputs);
      // Labels and settings often lie beside the samples.
      const namesAnInput = sources.some(([, arrays]) => names.some((name) => arrays.has(name)));
      if (namesAnInput || !/\.json$/i.test(entry)) yield* sources;
      else notify(`Passed over ${path}, which names none of the model's inputs.`);
    }
  }
}

function readWith<T>(parse: (bytes: Uint8Array) => T, path: string): Promise<T> {
  return concerning(path, async () => {
    const bytes = await readWholeFile(path);
    if (!bytes.length) throw new InputError('the file is empty');
    if (isLfsPointer(bytes)) throw new InputError('this is a Git LFS pointer; run `git lfs pull`');
    return parse(bytes);
  });
}

/** The content decides the format, as names are often wrong: numpy.save adds `.npy` to `x.npz`. */
async function readFile(path: string, inputs: readonly InputSpec[]): Promise<Source[]> {
  const samples = await readWith((bytes): FoundArrays[] => {
    if (isZip(bytes)) return [readNpz(bytes)];
    if (isNpy(bytes)) {
      if (inputs.length === 1) return [new Map([[inputs[0].name, () => readNpy(bytes)]])];
      throw new InputError(`a .npy file holds one array, but the model needs ${listNames(namesOf(inputs))}; use .npz`);
    }
    if (/\.json$/i.test(path) || /^\s*[{[]/.test(new TextDecoder().decode(bytes.subarray(0, 64)))) {
      return readJsonSamples(bytes);
    }
    throw new InputError(`its content is in no format of samples; expected ${formats}`);
  }, path);
  return samples.map((arrays, index) => [samples.length > 1 ? `${path}, sample ${index}` : path, arrays]);
}

/** A tensor is matched by its name if the model has that input, and otherwise by its file's number. */
async function readTestData(folder: string, entries: string[], names: readonly string[]): Promise<FoundArrays> {
  const arrays = new Map<string, () => Found>();
  for (const entry of entries) {
    const number = /^input_(\d+)\.pb$/.exec(entry)?.[1];
    if (number === undefined) continue;
    const tensor = await readWith(readTensorProto, join(folder, entry));
    const name = names.includes(tensor.name) ? tensor.name : (names[Number(number)] ?? (tensor.name || entry));
    if (arrays.has(name)) throw new InputError(`${folder}: two files stand for input "${name}"; name every tensor`);
    arrays.set(name, () => tensor);
  }
  return arrays;
}
