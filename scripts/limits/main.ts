// Repeats the measurements of docs/limits.md: npm run bench:limits -- [time] [memory] [kill] [full] [--folder PATH]
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { measureMemory, measureTime } from './growth.js';
import { fillDisk, killWriters } from './writing.js';

const parts: Record<string, (folder: string) => void | Promise<void>> = {
  time: measureTime,
  memory: measureMemory,
  kill: killWriters,
  full: fillDisk,
};

const { values, positionals } = parseArgs({ allowPositionals: true, options: { folder: { type: 'string' } } });
for (const name of positionals.length ? positionals : ['time', 'memory', 'kill']) {
  if (!Object.hasOwn(parts, name)) throw new Error(`there is no part "${name}"; try ${Object.keys(parts).join(', ')}`);
  const folder = mkdtempSync(join(values.folder ?? tmpdir(), 'attnpack-limits-'));
  try {
    await parts[name](folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
