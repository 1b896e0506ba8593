// npm run test:endurance [-- scenario...]. docs/endurance.md has the method and the results. Linux only.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { makeJob } from './job.js';
import { open, runMany } from './load.js';
import { compileWorker } from './plain-worker.js';

process.env.ORT_DISABLE_TELEMETRY = '1';

const [rounds, warmUpRounds, runsARound] = [10, 3, 1000];
const mostGrowthMiB = 8;

const job = await makeJob();
const workerFile = compileWorker();
const shared = await open(job.model);

async function terminateBusyWorker(count: number): Promise<void> {
  const worker = new Worker(workerFile, { execArgv: [], workerData: { job, count } });
  await once(worker, 'message');
  await worker.terminate();
}

/** Each makes one round of runs. */
const scenarios: Record<string, () => Promise<unknown>> = {
  concurrent: () => runMany(shared, job, runsARound),

  async release() {
    const runsASession = 20;
    for (let done = 0; done < runsARound; done += runsASession) {
      const session = await open(job.model);
      await runMany(session, job, runsASession, () => session.release());
    }
  },

  async workers() {
    const runsAWorker = 50;
    for (let done = 0; done < runsARound; done += 2 * runsAWorker) {
      await Promise.all([1, 2].map(() => terminateBusyWorker(runsAWorker)));
    }
  },
};

type Usage = Record<'MiB' | 'threads' | 'files', number>;

async function usage(): Promise<Usage> {
  // Buffers are freed a little after their collection.
  for (let pass = 0; pass < 3; pass++) await setTimeout(20, globalThis.gc!());
  const count = (kind: string): number => readdirSync(`/proc/self/${kind}`).length;
  return { MiB: process.memoryUsage.rss() / 2 ** 20, threads: count('task'), files: count('fd') };
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(scenarios);
for (const name of chosen) {
  assert.ok(Object.hasOwn(scenarios, name), `The scenarios are ${Object.keys(scenarios).join(', ')}.`);
  const history: Usage[] = [];
  for (let round = 1 - warmUpRounds; round <= rounds; round++) {
    await scenarios[name]();
    if (round >= 0) history.push(await usage());
  }
  console.log(`${name}, after every ${runsARound} of ${rounds * runsARound} runs:`);
  for (const [kind, allowed] of [
    ['MiB', mostGrowthMiB],
    ['threads', 0],
    ['files', 0],
  ] as const) {
    // The allocator's holdings rise and fall, but a leak raises even the least of them.
    const series = history.map((each) => each[kind]);
    const growth = Math.min(...series.slice(-3)) - Math.min(...series.slice(0, 3));
    const verdict = growth > allowed ? ', which is too much' : '';
    console.log(`  ${kind.padEnd(8)}${series.map(Math.round).join(' ')}: grew by ${+growth.toFixed(1)}${verdict}`);
    if (verdict) process.exitCode = 1;
  }
}
await shared.release();
