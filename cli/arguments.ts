import { InvalidArgumentError } from 'commander';
import type { Settings } from '../ops/core/attributes.js';

const mostSites = 100_000;

export function parseSites(text: string, earlier: number[] = []): number[] {
  const indices = text.split(',').flatMap((part) => {
    const [, first, last = first] = /^\s*(\d+)\s*(?:-\s*(\d+)\s*)?$/.exec(part) ?? [];
    const count = Number(last) - Number(first) + 1;
    if (!(count >= 1 && count <= mostSites)) {
      throw new InvalidArgumentError('Give indices and rising ranges from `attnpack inspect`, such as 0,2-4.');
    }
    return Array.from({ length: count }, (_, step) => Number(first) + step);
  });
  return [...new Set([...earlier, ...indices])];
}

export function parseSetting(text: string, earlier: Settings = {}): Settings {
  const [, key, value] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (!key) throw new InvalidArgumentError('Give key=value; `attnpack ops NAME` lists the keys.');
  return { ...earlier, [key.trim()]: value.trim() };
}

export function parseError(text: string): number {
  if (text.trim() && Number(text) >= 0 && Number(text) < Infinity) return Number(text);
  throw new InvalidArgumentError('Give a number of 0 or more, such as 1e-3.');
}

export function parseSeconds(text: string): number {
  if (Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Give a number of seconds above 0.');
}

export function countUpTo(most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${most}.`);
  };
}
