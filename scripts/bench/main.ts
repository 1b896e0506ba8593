// npm run bench [group...]
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { timeInterleaved } from '../../tune/timing.js';
import { chosenFrom, milliseconds, verdict } from './console.js';
import type { Group } from './group.js';
import { modelGroups } from './models.js';
import { operatorGroups } from './operators.js';

async function measure({ runs, contenders, rows, missing }: Group): Promise<void> {
  if (missing) return rows.forEach(({ title }) => console.log(`${title}: skipped; ${missing}`));
  const opened = [];
  for (const open of Object.values(contenders)) opened.push(await open());
  const tasks = opened.map(
    ({ session, feeds }) =>
      () =>
        session.run(feeds),
  );
  const timings = await timeInterleaved(tasks, { runs, warmUps: Math.ceil(runs / 10) });
  for (const { session } of opened) await session.release();

  const median = (name: string): number => timings[Object.keys(contenders).indexOf(name)].median;
  for (const { title, ours, against, atLeast } of rows) {
    const ratio = median(against) / median(ours);
    const times = `${milliseconds(median(ours))} against ${milliseconds(median(against))}`;
    console.log(
      `${title}: ${ratio.toFixed(2)}× ${against} (${times}); target ${atLeast}× ${verdict(ratio >= atLeast)}`,
    );
  }
}

function measureMemory(): void {
  const script = fileURLToPath(new URL('memory.ts', import.meta.url));
  const extra = Number(execFileSync(process.execPath, ['--import', 'tsx', script, '32768'], { encoding: 'utf8' }));
  console.log(
    `FlashAttn, 32,768 tokens: ${extra.toFixed(1)} MB beyond inputs and output; target 64 MB ${verdict(extra < 64)}`,
  );
}

const timed = [...operatorGroups, ...modelGroups].map((group) => ({ name: group.name, run: () => measure(group) }));
for (const { run } of chosenFrom([...timed, { name: 'memory', run: measureMemory }])) await run();
