import { readFile, stat } from 'node:fs/promises';
import { InputError } from '../../common/errors.js';

const causes: Record<string, string> = {
  ENOENT: 'no such file or folder',
  ENOTDIR: 'a part of the path is a file, not a folder',
  EISDIR: 'this is a folder, not a file',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EROFS: 'the file system is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file would be larger than the system allows',
  ELOOP: 'its symbolic links form a loop',
  ENAMETOOLONG: 'the name is too long',
  ERR_INVALID_ARG_VALUE: 'not a valid path',
  ERR_FS_FILE_TOO_LARGE: 'the file is over 2 GB, too large to read',
};

export const errorCode = (error: unknown): string => (error as NodeJS.ErrnoException | undefined)?.code ?? '';

/** Makes an `InputError` or a system error say what it is about. Any other error is a fault of ours, and stays. */
export function about(subject: string, error: unknown): unknown {
  if (!(error instanceof Error)) return error;
  const cause = causes[errorCode(error)];
  if (!cause && !(error instanceof InputError) && !('syscall' in error)) return error;
  return new InputError(`${subject}: ${cause ?? error.message}`, { cause: error });
}

/** Runs `action`, and names the subject, usually a file, in its errors. */
export async function concerning<T>(subject: string, action: () => T | Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    throw about(subject, error);
  }
}

/** Reading a pipe or a device might never end, and renaming onto one would remove it. */
export function requireFile(stats: { isFile(): boolean; isDirectory(): boolean }): void {
  if (!stats.isFile()) throw new InputError(stats.isDirectory() ? causes.EISDIR : 'this is not a regular file');
}

export async function readWholeFile(path: string): Promise<Uint8Array> {
  requireFile(await stat(path));
  return readFile(path);
}

export const isLfsPointer = (bytes: Uint8Array): boolean =>
  new TextDecoder().decode(bytes.subarray(0, 32)).startsWith('version https://git-lfs');
