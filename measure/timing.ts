/** In milliseconds. */
export interface Timing {
  median: number;
  best: number;
  /** The first task's median over this one's: above 1 is faster. */
  ratio: number;
}

export interface TimingOptions {
  runs?: number;
  warmUps?: number;
  /** The clock, in milliseconds. */
  now?(): number;
}

export const defaultRuns = 10;

/**
 * Times the tasks in turns, so that a change in the machine's load or clock rate meets them all alike. Each round
 * starts one task further on. Sessions that take turns should be created with `stopSpinningAfterRun`.
 */
export async function timeInterleaved(
  tasks: readonly (() => Promise<unknown>)[],
  { runs = defaultRuns, warmUps = 2, now = () => performance.now() }: TimingOptions = {},
): Promise<Timing[]> {
  const times = tasks.map((): number[] => []);
  for (let round = 0; round < warmUps + runs; round++) {
    for (let turn = 0; turn < tasks.length; turn++) {
      const index = (round + turn) % tasks.length;
      const start = now();
      await tasks[index]();
      if (round >= warmUps) times[index].push(now() - start);
    }
  }
  const sorted = times.map((list) => list.sort((a, b) => a - b));
  return withRatios(sorted.map((list) => ({ median: (list[(runs - 1) >> 1] + list[runs >> 1]) / 2, best: list[0] })));
}

export function withRatios(times: readonly Omit<Timing, 'ratio'>[]): Timing[] {
  return times.map((time) => ({ ...time, ratio: times[0].median / time.median }));
}
