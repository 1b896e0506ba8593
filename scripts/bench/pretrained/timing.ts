// Times whole models in turns, and reads attention's part of the same runs from ORT's profile.
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Model } from '../../../index.js';
import { timeInterleaved } from '../../../measure/timing.js';
import type { Feeds } from '../../models/text.js';
import { kernelSession } from '../../sessions.js';

/** Median milliseconds. */
export interface Times {
  model: number;
  attention: number;
}

/** Times are in microseconds. */
interface ProfileEvent {
  name: string;
  ts: number;
  dur: number;
}

/** Every node that the rewriter added counts: also those that prepare masks, or split and join heads. */
const isAttention = ({ name }: ProfileEvent): boolean => /(attnpack\/|^_inlfunc_).*_kernel_time$/.test(name);

/** Attention's milliseconds in each run. */
function attentionTimes(events: ProfileEvent[]): number[] {
  const nodes = events.filter(isAttention);
  if (!nodes.length) throw new Error("ORT's profile has no attention nodes");
  return events
    .filter(({ name }) => name === 'model_run')
    .map((run) => nodes.filter(({ ts }) => ts >= run.ts && ts < run.ts + run.dur))
    .map((own) => own.reduce((sum, { dur }) => sum + dur / 1000, 0));
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** After one run to warm up, each round takes the next sample, since the data may decide the time. */
export async function timeModels(models: readonly Model[], samples: readonly Feeds[], runs: number): Promise<Times[]> {
  const folder = mkdtempSync(join(tmpdir(), 'attnpack-profile-'));
  try {
    const sessions = [];
    for (const [at, model] of models.entries()) {
      sessions.push(await kernelSession(model, { enableProfiling: true, profileFilePrefix: join(folder, `${at}-`) }));
    }
    const tasks = sessions.map((session) => {
      let round = 0;
      return () => session.run(samples[round++ % samples.length]);
    });
    const timings = await timeInterleaved(tasks, { runs, warmUps: 1 });
    for (const session of sessions) {
      session.endProfiling();
      await session.release();
    }
    return timings.map((timing, at) => {
      const file = readdirSync(folder).find((name) => name.startsWith(`${at}-`))!;
      const [, ...warm] = attentionTimes(JSON.parse(readFileSync(join(folder, file), 'utf8')));
      return { model: timing.median, attention: median(warm) };
    });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
