import { randomBytes } from 'node:crypto';
import { accessSync, constants, existsSync, linkSync, lstatSync, renameSync, rmSync, statSync } from 'node:fs';
import { open, writeFile } from 'node:fs/promises';
import { dirname, join, sep } from 'node:path';
import { InputError } from '../../common/errors.js';
import { concerning, errorCode, requireFile } from './files.js';

/** Files written to one folder as a whole. Until `commit`, nothing that was there changes and all can be undone. */
export class Staging {
  readonly #provisional = new Set<string>();

  private constructor(private readonly folder: string) {}

  /** Whatever `fill` has not committed when it ends, or when the process exits, is removed. */
  static async in(folder: string, fill: (staging: Staging) => Promise<void>): Promise<void> {
    const staging = new Staging(folder);
    const discard = (): void => staging.#provisional.forEach((path) => rmSync(path, { force: true }));
    process.on('exit', discard);
    try {
      await fill(staging);
    } finally {
      process.off('exit', discard);
      discard();
    }
  }

  /** Returns the path of a temporary file whose content has reached the disk. */
  async write(chunks: Iterable<Uint8Array>, mode?: number): Promise<string> {
    const path = join(this.folder, `.attnpack-${randomBytes(6).toString('hex')}.tmp`);
    const file = await open(path, 'wx', mode);
    this.#provisional.add(path);
    try {
      await writeFile(file, chunks);
      await file.sync();
    } finally {
      await file.close();
    }
    return path;
  }

  /** Gives a temporary file a name, unless that is taken. */
  claim(temporary: string, path: string): boolean {
    try {
      // Unlike a rename, a link never replaces what another process has just put there.
      linkSync(temporary, path);
    } catch (error) {
      if (errorCode(error) === 'EEXIST' || lstatSync(path, { throwIfNoEntry: false })) return false;
      renameSync(temporary, path); // The file system has no hard links.
    }
    this.#provisional.add(path);
    rmSync(temporary, { force: true });
    return true;
  }

  /** Replaces `path` in one step, and keeps the files that were claimed. */
  commit(temporary: string, path: string): void {
    renameSync(temporary, path);
    this.#provisional.clear();
  }
}

export function checkDestination(path: string): Promise<void> {
  return concerning(`cannot write ${path}`, () => {
    if (!path || path.endsWith('/') || path.endsWith(sep)) throw new InputError('give a file name, such as fast.onnx');
    if (!existsSync(dirname(path))) throw new InputError(`there is no folder ${dirname(path)}; create it first`);
    if (existsSync(path)) requireFile(statSync(path));
    accessSync(dirname(path), constants.W_OK);
  });
}

export async function writeAtomically(path: string, text: string): Promise<void> {
  await checkDestination(path);
  const write = async (staging: Staging): Promise<void> =>
    staging.commit(await staging.write([Buffer.from(text)]), path);
  return concerning(`cannot write ${path}`, () => Staging.in(dirname(path), write));
}
