import { Model } from '../../builder/model.js';
import { externalRange, externalTensors } from '../../builder/onnx/external-data.js';
import { InputError } from '../../common/errors.js';
import type { SessionOptions } from './ort.js';

export interface DataFile {
  path: string;
  data: Uint8Array;
}

/** A string is a URL. */
export async function bytesOf(source: string | Blob | ArrayBufferLike | Uint8Array): Promise<Uint8Array> {
  if (source instanceof Uint8Array) return source;
  if (source instanceof Blob) return new Uint8Array(await source.arrayBuffer());
  if (typeof source !== 'string') return new Uint8Array(source);
  const response = await fetch(source);
  if (!response.ok) throw new InputError(`cannot fetch ${source}: HTTP ${response.status}`);
  return new Uint8Array(await response.arrayBuffer());
}

/** Loads each file once, for all the parts of a model. */
export function loadDataFiles(files: SessionOptions['externalData'] = []): Promise<DataFile[]> {
  return Promise.all(
    files.map(async (file) => {
      const { path, data } = typeof file === 'string' ? { path: file, data: file } : file;
      return { path, data: await bytesOf(data) };
    }),
  );
}

const plain = (path: string): string => path.replace(/^\.\//, '');

/** A model whose external weights lie in these files. */
export function decodeWithData(bytes: Uint8Array, files: readonly DataFile[]): Model {
  const model = Model.decode(bytes, {
    read({ location, offset, length }) {
      const file = files.find(({ path }) => plain(path) === plain(location));
      if (!file) throw new InputError(`the model keeps weights in "${location}"; pass that file as external data`);
      const end = length === undefined ? Math.max(file.data.length, offset) : offset + length;
      if (end > file.data.length) throw new InputError(`"${location}" is truncated, or belongs to another model`);
      return file.data.subarray(offset, end);
    },
  });
  for (const tensor of externalTensors(model.proto)) model.externalData!.read(externalRange(tensor));
  return model;
}
