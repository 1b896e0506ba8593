import { type Metric, type MetricOptions, resolveMetric } from '../../measure/metrics.js';
import type { Sample } from '../../measure/samples/sample.js';
import { isCapturable } from '../../rewriter/expose.js';
import type { Choices } from '../../rewriter/rewrite.js';
import type { Site } from '../../rewriter/site.js';
import { drawTokens } from '../fit.js';
import type { Spool } from '../spool.js';
import { recordTrials, type SampleSets } from './baseline.js';
import { patience } from './clock.js';
import { Costs, exact } from './costs.js';
import { candidateOf, descend } from './frontier.js';
import { attentionMaps } from './maps.js';
import type { AttentionMaps, TuneResult } from './result.js';
import { type Screened, screenSite } from './screen.js';
import { weighSites } from './sensitivity.js';
import { tensorsBySite } from './site-lab.js';
import type { Trial, Workbench } from './workbench.js';

export interface Goal extends MetricOptions {
  maxError: number;
  /** Whether to time the kernels, rather than count their work. */
  measured: boolean;
}

/** A plan that was confirmed. Without picks it is the original. */
export interface Confirmed {
  picks?: readonly number[];
  error: number;
}

const untouched: Confirmed = { error: 0 };

/** The whole model must get this much faster to be worth a change of its answers. */
const leastSpeedUp = 1.02;

/** Trials that a slow model gets however long they take. */
const fewestTrials = 8;

/** Such an original is not worth timing again. */
const isWellBeaten = (original: number, exact: number): boolean => original > Math.max(5000, 1.5 * exact);

/** The steps of tuning. Wherever they are stopped, `best` is a plan within the budget. */
export class Search {
  best = untouched;
  times?: TuneResult['times'];
  /** Whether `times.tuned` is that of `best`. */
  isTimed = true;
  readonly options: Screened[][];
  sensitivities: (number | undefined)[] = [];
  readonly maps = new Map<number, AttentionMaps>();

  readonly #metric: Metric;
  readonly #allExact: readonly number[];
  #exact = untouched;
  #search: Trial[] = [];
  #heldOut: Trial[] = [];
  /** Milliseconds of the slowest sample on exact kernels. */
  #slowest = 0;

  constructor(
    readonly bench: Workbench,
    readonly sites: readonly Site[],
    readonly samples: SampleSets,
    readonly goal: Goal,
  ) {
    this.#metric = resolveMetric(goal);
    this.options = sites.map(() => []);
    this.#allExact = sites.map(() => 0);
  }

  choices(picks: Confirmed['picks']): Choices {
    return new Map(picks?.map((pick, index) => [index, this.options[index][pick] ?? exact]));
  }

  async run(spool: Spool): Promise<void> {
    if (!(await this.#baseline(spool))) return;
    // A few samples rank a site's options well enough.
    const few = this.#search.slice(0, this.#slowest < 500 ? Math.min(4, Math.ceil(this.#search.length / 2)) : 1);
    await this.#screen(few.map(({ sample }) => sample));
    const relative = resolveMetric({ ...this.goal, metric: 'relative' });
    const secondsPerProbe = (few.length * this.#slowest * 1.3) / 1000 + 0.5;
    this.sensitivities = await weighSites(
      this.bench,
      this.choices(this.#allExact),
      this.options,
      few,
      relative,
      secondsPerProbe,
    );
    await this.#descend();
    if (this.goal.measured && this.best.picks?.some(Boolean)) await this.#timeResult();
  }

  async drawMaps(): Promise<void> {
    const choices = this.choices(this.best.picks);
    const approximate = [...choices.keys()].filter((index) => this.best.picks![index]);
    for await (const [index, [tensors]] of tensorsBySite(this.bench, approximate, this.samples.search.slice(0, 1))) {
      this.bench.clock.report('finishing', 0.5 + this.maps.size / approximate.length / 2, 'Drawing attention maps');
      this.maps.set(index, await attentionMaps(this.bench, this.sites[index], choices.get(index)!, tensors));
    }
  }

  /** Returns whether exact kernels keep the budget: if not, nothing can. */
  async #baseline(spool: Spool): Promise<boolean> {
    const { bench, samples, goal } = this;
    const [original, kernels] = [this.choices(undefined), this.choices(this.#allExact)];
    const step = (part: number, doing: string) => (done: number) =>
      bench.clock.report('baseline', (part + done) / 4, doing);
    // The search is steered by the exact kernels' outputs, which are quicker to get. The original has the last word.
    const confirming = samples.heldOut.length ? samples.heldOut : samples.search;
    const held = await recordTrials(bench, spool, original, confirming, step(0, 'Running the original'));
    const searched = await recordTrials(bench, spool, kernels, samples.search, step(1, 'Running exact kernels'));
    [this.#heldOut, this.#search] = [held.trials, searched.trials];
    this.#slowest = searched.slowest;

    step(2, 'Confirming exact kernels')(0);
    const [error] = await bench.errors(kernels, [this.#heldOut], this.#metric);
    if (error > goal.maxError) {
      bench.notify(`Even exact kernels differ from the original by ${error.toPrecision(2)}, through rounding.`);
      return false;
    }
    if (goal.measured) {
      step(3, 'Timing the original')(0);
      const first = [held.slowest, searched.slowest];
      const isClear = isWellBeaten(first[0], first[1]) && samples.areAlike;
      const [before, after] = isClear
        ? first
        : await bench.time([original, kernels], samples.search[0](), first[0] + first[1]);
      this.times = { original: before, exact: after, tuned: Math.min(before, after) };
    }
    this.#exact = { picks: this.#allExact, error };
    if (!this.times || this.times.exact < this.times.original) this.best = this.#exact;
    return true;
  }

  async #screen(samples: (() => Sample)[]): Promise<void> {
    const { bench, sites } = this;
    const costs = new Costs(bench, this.goal.measured);
    const indices = [...sites.keys()].filter((index) => isCapturable(sites[index]));
    // Fitting on the samples that are screened would flatter a fitted operator.
    const others = this.samples.search.slice(samples.length);
    const tokens = drawTokens({ ...bench, samples: () => others.slice(0, 16).map((load) => load()) }, sites, indices);
    bench.clock.report('screening', 0, 'Capturing tensors');
    for await (const [index, tensors] of tensorsBySite(bench, indices, samples)) {
      if (bench.clock.allowance('screening') < 0 && this.options.some((options) => options.length)) break;
      bench.clock.report('screening', index / sites.length, `Screening site ${index}`);
      this.options[index] = await screenSite(costs, sites[index], tensors, () => tokens(index));
    }
    const left = this.options.filter((options) => !options.length).length;
    if (left)
      bench.notify(
        `${left} of ${sites.length} sites stay exact unscreened: time ran out, the longest samples miss them, or they lie in a loop.`,
      );
  }

  /** A plan must keep the budget on the search samples, and then on the others. */
  async #descend(): Promise<void> {
    const { bench, goal } = this;
    const tradeoffs = this.options.map((options, index) =>
      options.map(({ cost, error }) => ({ cost, loss: error && ((this.sensitivities[index] ?? 1) * error) ** 2 })),
    );
    const rest = Math.max(0, (this.times?.exact ?? 0) - candidateOf(tradeoffs, this.#allExact).cost);
    const enough = bench.clock.seconds + patience;
    let tried = 0;
    await descend(tradeoffs, rest, async ({ picks }, remaining) => {
      // What is left of the time limit is for timing the result.
      if (bench.clock.allowance('searching') < 0 && tried) return false;
      if (tried >= fewestTrials && bench.clock.seconds > enough) return false;
      bench.clock.report('searching', tried / (tried + remaining + 1), `Trying plan ${++tried}`);
      const errors = await bench.errors(
        this.choices(picks),
        [this.#search, this.#heldOut],
        this.#metric,
        goal.maxError,
      );
      const holds = errors.at(-1)! <= goal.maxError;
      if (holds) [this.best, this.isTimed] = [{ picks, error: errors.at(-1)! }, false];
      return holds;
    });
  }

  async #timeResult(): Promise<void> {
    const { bench, times } = this;
    bench.clock.report('finishing', 0, 'Timing the result');
    const withOriginal = !isWellBeaten(times!.original, times!.exact);
    const versions = [this.best.picks, this.#allExact, ...(withOriginal ? [undefined] : [])].map((picks) =>
      this.choices(picks),
    );
    const guess = 2 * times!.exact + (withOriginal ? times!.original : 0);
    const [tuned, exact, original = times!.original] = await bench.time(versions, this.samples.search[0](), guess);
    const fallback = Math.min(exact, original);
    const gains = tuned * leastSpeedUp < fallback;
    if (!gains) this.best = exact < original ? this.#exact : untouched;
    this.isTimed = true;
    this.times = { original, exact, tuned: gains ? tuned : fallback };
  }
}
