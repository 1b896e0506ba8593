import { closeSync, mkdtempSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { about } from '../runtime/node/files.js';

type Numbers = ArrayBufferView & { length: number; slice(): Numbers };
type Tensors = Record<string, { type: string; dims: readonly number[]; data: unknown }>;

/** Up to so many bytes stay in memory. */
const memoryBudget = 2 ** 27;
/** Node moves under 2 GB in one call. */
const chunk = 2 ** 30;

/** Keeps tensors for later, on disk once they are many: the logits of one long prompt take gigabytes. */
export class Spool {
  #inMemory = 0;
  #files = 0;
  #folder?: string;

  /** The files are removed when `work` ends, or the process does. */
  static async use<T>(work: (spool: Spool) => Promise<T>): Promise<T> {
    const spool = new Spool();
    const remove = (): void => void (spool.#folder && rmSync(spool.#folder, { recursive: true, force: true }));
    process.on('exit', remove);
    try {
      return await work(spool);
    } finally {
      process.off('exit', remove);
      remove();
    }
  }

  /** Returns a function that gives the tensors back. */
  keep<T extends Tensors>(tensors: T): () => T {
    const kept = Object.entries(tensors).map(([name, { type, dims, data }]) => {
      const load = ArrayBuffer.isView(data) ? this.#keepArray(data as Numbers) : () => data;
      return () => [name, { type, dims, data: load() }];
    });
    return () => Object.fromEntries(kept.map((load) => load()));
  }

  #keepArray(data: Numbers): () => Numbers {
    if (this.#inMemory + data.byteLength <= memoryBudget) {
      this.#inMemory += data.byteLength;
      const copy = data.slice(); // An output would keep its whole session's memory alive.
      return () => copy;
    }
    this.#folder ??= mkdtempSync(join(tmpdir(), 'attnpack-'));
    const [path, length, Kind] = [join(this.#folder, `${this.#files++}`), data.length, data.constructor];
    transfer(path, 'w', data, writeSync);
    return () => transfer(path, 'r', Reflect.construct(Kind, [length]), readSync);
  }
}

function transfer(
  path: string,
  flags: string,
  data: Numbers,
  move: (file: number, bytes: Uint8Array) => number,
): Numbers {
  const file = openSync(path, flags);
  try {
    for (let done = 0; done < data.byteLength;) {
      const moved = move(
        file,
        new Uint8Array(data.buffer, data.byteOffset + done, Math.min(chunk, data.byteLength - done)),
      );
      if (!moved) throw new Error(`the temporary file ${path} was cut short`);
      done += moved;
    }
    return data;
  } catch (error) {
    throw about(`the temporary file ${path} (set TMPDIR to move it)`, error);
  } finally {
    closeSync(file);
  }
}
