import { InputError } from '../common/errors.js';
import type { NumericArray } from './arrays.js';
import { readNpy } from './npy.js';
import { readZip } from './zip.js';

/** Lists the arrays of a `.npz` file by name. Each is unpacked only when its function is called. */
export function readNpz(bytes: Uint8Array): Map<string, () => NumericArray> {
  const members = [...readZip(bytes)].filter(([name]) => name.endsWith('.npy') && !name.startsWith('__MACOSX/'));
  if (!members.length) throw new InputError('this archive holds no NumPy arrays; write it with numpy.savez');
  return new Map(members.map(([name, unpack]) => [name.slice(0, -'.npy'.length), () => readNpy(unpack())]));
}
