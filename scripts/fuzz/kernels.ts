// npm run fuzz:kernels [-- options]. docs/endurance.md says what it checks.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { program } from 'commander';
import { packageRoot as root } from '../../runtime/node/addon.js';
import { buildIn } from '../../runtime/node/build.js';
import { sanitizedEnvironment } from '../sanitizers.js';

const { seed, from, cases, verbose } = program
  .option('--seed <number>', 'decides every call', Number, 1)
  .option('--from <index>', 'the first call', Number, 0)
  .option('--cases <count>', 'how many calls', Number, 1200)
  .option('--verbose', 'print every call and its outcome')
  .parse()
  .opts<{ seed: number; from: number; cases: number; verbose?: boolean }>();

const patienceSeconds = 60;
const mostFaults = 10;
/** What new memory is filled with, so that an output which was never written shows. */
const freshByte = 0x7b;

const folder = join(root, 'build', 'fuzz');
buildIn(folder, 'the CPU kernels with sanitizers', {}, join(root, 'scripts', 'fuzz'));

const env = {
  ...process.env,
  ...sanitizedEnvironment(`max_allocation_size_mb=2048:malloc_fill_byte=${freshByte}:max_malloc_fill_size=1048576`),
  ORT_DISABLE_TELEMETRY: '1',
};
const end = from + cases;
const outcomes: Record<string, number> = {};
let faults = 0;

/** Runs calls in one process until it dies. Gives the index to go on from. */
async function runFrom(first: number): Promise<number> {
  const job = JSON.stringify({ library: join(folder, 'libattnpack.so'), seed, first, end, freshByte });
  const child = spawn(process.execPath, ['--import=tsx', 'test/native/fuzz.ts', job], { cwd: root, env });
  const [closed, errors] = [once(child, 'close'), text(child.stderr)];
  const watchdog = setTimeout(() => child.kill('SIGKILL'), patienceSeconds * 1000);
  let running: { index: number; title: string } | undefined;
  let next = first;
  const blame = (fault: string): void => {
    faults++;
    console.log(`\n--seed ${seed} --from ${running!.index} --cases 1\n${running!.title}\n${fault}`);
  };

  for await (const line of createInterface(child.stdout)) {
    watchdog.refresh();
    if (verbose) console.log(line);
    const report = JSON.parse(line);
    if (report.fault) blame(report.fault);
    if (report.outcome) outcomes[report.outcome] = (outcomes[report.outcome] ?? 0) + 1;
    running = report.title ? report : undefined;
    if (running) next = running.index + 1;
  }
  const [status] = await closed;
  clearTimeout(watchdog);
  if (status === 0) return end;
  const cause = child.killed ? `no answer in ${patienceSeconds} s` : (await errors).split('\nShadow bytes')[0];
  if (!running) throw new Error(`The fuzzer failed between calls, before number ${next}: ${cause}`);
  blame(cause || `it died of ${child.signalCode}`);
  return next;
}

for (let next = from; next < end && faults < mostFaults;) next = await runFrom(next);
const counts = Object.entries(outcomes).map(([outcome, count]) => `${outcome} ${count}`);
console.log(`Seed ${seed}: ${[...counts.sort(), `faults ${faults}`].join(', ')}.`);
process.exitCode = faults ? 1 : 0;
