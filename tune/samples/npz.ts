import { unzipSync, type UnzipFileFilter, type Unzipped } from 'fflate';
import { InputError } from '../../builder/errors.js';
import type { NumericArray } from '../arrays.js';
import { readNpy } from './npy.js';

export const isZip = (bytes: Uint8Array): boolean => bytes[0] === 0x50 && bytes[1] === 0x4b;

/** Lists the arrays of a `.npz` file by name. Each is unpacked only when its function is called. */
export function readNpz(bytes: Uint8Array): Map<string, () => NumericArray> {
  if (!isZip(bytes)) throw new InputError('not a .npz file; write it with numpy.savez');
  const members: string[] = [];
  unzip(bytes, ({ name }) => {
    if (name.endsWith('.npy') && !name.startsWith('__MACOSX/')) members.push(name);
    return false;
  });
  if (!members.length) throw new InputError('this archive holds no NumPy arrays; write it with numpy.savez');
  const read = (member: string): NumericArray => readNpy(unzip(bytes, ({ name }) => name === member)[member]);
  return new Map(members.map((member) => [member.slice(0, -'.npy'.length), () => read(member)]));
}

function unzip(bytes: Uint8Array, filter: UnzipFileFilter): Unzipped {
  try {
    return unzipSync(bytes, { filter });
  } catch (cause) {
    throw new InputError(`the archive is truncated or damaged (${(cause as Error).message})`, { cause });
  }
}
