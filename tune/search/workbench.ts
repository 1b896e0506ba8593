import type { Model } from '../../builder/model.js';
import type { Metric } from '../../measure/metrics.js';
import type { Outputs, Runner, Runtime } from '../../measure/runner.js';
import type { Notify, Sample } from '../../measure/samples/sample.js';
import { timeInterleaved } from '../../measure/timing.js';
import { type Choices, rewriteEach } from '../../rewriter/rewrite.js';
import type { Clock } from './clock.js';

/** A sample, and the outputs that count as right for it. Both are loaded on demand. */
export interface Trial {
  sample(): Sample;
  expected(): Outputs;
}

/** Runs versions of one model. Empty choices are the original on stock ORT. */
export class Workbench {
  constructor(
    readonly runtime: Runtime,
    readonly path: string,
    readonly model: Model,
    readonly clock: Clock,
    readonly notify: Notify,
    readonly threads?: number,
  ) {}

  async with<T>(choices: Choices, work: (runner: Runner) => Promise<T>): Promise<T> {
    const instead = choices.size ? rewriteEach(this.model, choices).model : undefined;
    const runner = await this.runtime.open(this.path, instead ? 'kernels' : 'stock', {
      threads: this.threads,
      instead,
    });
    try {
      return await work(runner);
    } finally {
      await runner.release();
    }
  }

  /** The worst error in each list of trials. Gives up, with that error last, at the first that is above `limit`. */
  errors(choices: Choices, lists: readonly (readonly Trial[])[], metric: Metric, limit = Infinity): Promise<number[]> {
    return this.with(choices, async (runner) => {
      const worst: number[] = [];
      for (const [at, trials] of lists.entries()) {
        worst[at] = 0;
        for (const trial of trials) {
          this.clock.check();
          const sample = trial.sample();
          worst[at] = Math.max(worst[at], await metric(await runner.run(sample), trial.expected(), sample));
          if (worst[at] > limit) return worst;
        }
      }
      return worst;
    });
  }

  /** Median milliseconds of versions that take turns. `guess` is how long one turn of all may take. */
  async time(versions: readonly Choices[], sample: Sample, guess: number, opened: Runner[] = []): Promise<number[]> {
    if (opened.length < versions.length) {
      return this.with(versions[opened.length], (runner) => this.time(versions, sample, guess, [...opened, runner]));
    }
    // Half of what a time limit leaves, so that the timing ends within it.
    const span = Math.min(5000, 500 * this.clock.allowance('finishing'));
    const runs = Math.max(1, Math.min(50, Math.floor(span / guess)));
    const tasks = opened.map((runner) => () => (this.clock.check(), runner.run(sample)));
    return (await timeInterleaved(tasks, { runs, warmUps: guess < 10_000 ? 1 : 0 })).map(({ median }) => median);
  }
}
