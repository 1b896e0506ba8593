import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { timeInterleaved } from '../../measure/timing.js';
import type { Contender } from './group.js';
import type { Setup } from './operators.js';

export async function medians(contenders: readonly Contender[], runs: number): Promise<number[]> {
  const opened = [];
  for (const open of contenders) opened.push(await open());
  const tasks = opened.map(
    ({ session, feeds }) =>
      () =>
        session.run(feeds),
  );
  const timings = await timeInterleaved(tasks, { runs, warmUps: Math.ceil(runs / 5) });
  for (const { session } of opened) await session.release();
  return timings.map(({ median }) => median);
}

/** Of a setup, or of the method with this index. */
export function megabytes(subject: Setup | number, tokens: number): { added: number; output: number } {
  const script = fileURLToPath(new URL('memory.ts', import.meta.url));
  const args = ['--import', 'tsx', script, JSON.stringify(subject), `${tokens}`];
  return JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' }));
}
