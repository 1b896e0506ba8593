import { horizons } from '../../common/limits.js';

/** The starts and all that `next` leads to from them, each once, nearest first and only up to the horizon. */
export function walk<T>(starts: readonly T[], next: (at: T) => readonly T[]): T[] {
  const found = new Set(starts);
  for (const at of found) {
    for (const other of next(at)) {
      if (found.size >= horizons.walk) return [...found];
      found.add(other);
    }
  }
  return [...found];
}

/** Where the way ends that `next` shows. */
export const follow = (start: string, next: (name: string) => string | undefined): string =>
  walk([start], (name) => [next(name) ?? name]).at(-1)!;
