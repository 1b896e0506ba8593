import { compareOutputs } from '../../measure/compare.js';
import { type Metric, type MetricOptions, resolveMetric } from '../../measure/metrics.js';
import type { Operator } from '../../ops/core/definition.js';
import type { Choice } from '../../rewriter/choice.js';
import { isCapturable } from '../../rewriter/expose.js';
import type { Choices } from '../../rewriter/rewrite.js';
import type { Site } from '../../rewriter/site.js';
import type { Spool } from '../spool.js';
import { consultOriginal, recordTrials, type SampleSets } from './baseline.js';
import { candidatesAt } from './candidates.js';
import { patience } from './clock.js';
import { exact } from './costs.js';
import { candidateOf, descend, resolution, type Tradeoff } from './frontier.js';
import { levelPlans } from './levels.js';
import { attentionMaps } from './maps.js';
import type { AttentionMaps, TuneResult } from './result.js';
import { screenSites } from './screen-sites.js';
import type { Screened } from './screen.js';
import { weighSites } from './sensitivity.js';
import { shapesBySite, type SiteShapes, tensorsBySite, workloadOf } from './site-lab.js';
import { uniformPlans } from './uniform.js';
import type { Trial, Workbench } from './workbench.js';

export interface Goal extends MetricOptions {
  maxError: number;
  searched: readonly Operator[];
  /** Whether the original is run. If not, exact kernels stand in for it. */
  runsOriginal: boolean;
  /** Whether to time the kernels, rather than count their work. */
  measured: boolean;
}

/** A plan that was confirmed. Without picks it is the original. */
export interface Confirmed {
  picks?: readonly number[];
  /** What stands at sites without options, if not exact attention. */
  unscreened?: Choices;
  error: number;
}

const untouched: Confirmed = { error: 0 };

/** The whole model must get this much faster to be worth a change of its answers. */
const leastSpeedUp = 1.02;

/** Trials of refined plans that a slow model gets however long they take. */
const fewestTrials = 4;

/** Such an original is not worth timing again. */
const isWellBeaten = (original: number, exact: number): boolean => original > Math.max(5000, 1.5 * exact);

/** The steps of tuning, the cheapest first. Wherever they are stopped, `best` is a plan within the budget. */
export class Search {
  best = untouched;
  times?: TuneResult['times'];
  /** Whether `times.tuned` is that of `best`. */
  isTimed = true;
  options: Screened[][];
  sensitivities: (number | undefined)[] = [];
  readonly maps = new Map<number, AttentionMaps>();

  readonly #metric: Metric;
  readonly #allExact: readonly number[];
  #exact = untouched;
  /** int8 at every site, if that was confirmed. */
  #int8?: Confirmed;
  #search: Trial[] = [];
  #heldOut: Trial[] = [];
  /** Milliseconds of the largest sample on exact kernels. */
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

  choices({ picks, unscreened }: Omit<Confirmed, 'error'>): Choices {
    const choiceAt = (pick: number, index: number): Choice =>
      this.options[index][pick] ?? unscreened?.get(index) ?? exact;
    return new Map(picks?.map((pick, index) => [index, choiceAt(pick, index)]));
  }

  get isApproximate(): boolean {
    return [...this.choices(this.best).values()].some((choice) => !isPlain(choice));
  }

  async run(spool: Spool): Promise<void> {
    const { bench, sites, goal } = this;
    if (!(await this.#baseline(spool))) return;
    // A few samples rank a site's options well enough.
    const few = this.#search.slice(0, this.#slowest < 500 ? Math.min(4, Math.ceil(this.#search.length / 2)) : 1);
    const samples = few.map(({ sample }) => sample);
    const capturable = [...sites.keys()].filter((index) => isCapturable(sites[index]));
    const shapes = await shapesBySite(bench, sites, capturable, samples);
    if (goal.measured) await this.#tryInt8(shapes);

    const fittingSamples = this.samples.search.slice(few.length, few.length + 16);
    this.#adoptOptions(await screenSites(bench, { ...goal, sites, shapes, samples, fittingSamples }));
    await this.#bisect('uniform', uniformPlans);
    const failed = await this.#bisect('levels', levelPlans);

    const relative = resolveMetric({ ...goal, metric: 'relative' });
    const secondsPerProbe = (few.length * this.#slowest * 1.3) / 1000 + 0.5;
    const base = this.choices({ picks: this.#allExact });
    this.sensitivities = await weighSites(bench, base, this.options, few, relative, secondsPerProbe);
    await this.#refine(failed);
    if (goal.measured && this.isApproximate) await this.#timeResult();
  }

  async drawMaps(): Promise<void> {
    const choices = this.choices(this.best);
    const approximate = [...choices.keys()].filter((index) => this.best.picks![index]);
    const samples = this.samples.search.slice(0, 1);
    const shapes = await shapesBySite(this.bench, this.sites, approximate, samples);
    for await (const [index, [tensors]] of tensorsBySite(this.bench, approximate, samples, shapes)) {
      this.bench.clock.report('finishing', 0.5 + this.maps.size / approximate.length / 2, 'Drawing attention maps');
      this.maps.set(index, await attentionMaps(this.bench, this.sites[index], choices.get(index)!, tensors));
    }
  }

  /** Returns whether exact kernels keep the budget: if not, nothing can. */
  async #baseline(spool: Spool): Promise<boolean> {
    const { bench, samples, goal } = this;
    const kernels = this.choices({ picks: this.#allExact });
    const step = (part: number, doing: string) => (done: number) =>
      bench.clock.report('baseline', (part + done) / 4, doing);
    const all = [...samples.search, ...samples.heldOut];
    const recorded = await recordTrials(bench, spool, kernels, all, step(0, 'Running exact kernels'));
    this.#search = recorded.trials.slice(0, samples.search.length);
    this.#heldOut = recorded.trials.slice(samples.search.length);
    // The first run is cold. The first held-out one is warm, and stands in for it if their sizes are the same.
    const [cold] = recorded.times;
    const warm = samples.areAlike ? recorded.times[samples.search.length] : undefined;
    this.#slowest = Math.min(cold, warm ?? cold);
    this.#exact = { picks: this.#allExact, error: 0 };
    let before = this.#slowest;
    let after = this.#slowest;

    if (goal.runsOriginal) {
      // The search is steered by the exact kernels' outputs, which are quicker to get. The original has the last word.
      step(1, 'Running the original')(0);
      const confirming = this.#heldOut.length ? this.#heldOut : this.#search;
      const original = await consultOriginal(bench, spool, confirming, this.#metric, goal.maxError);
      if (original.error > goal.maxError) {
        bench.notify(
          `Even exact kernels differ from the original by ${original.error.toPrecision(2)}, through rounding.`,
        );
        return false;
      }
      this.#heldOut = original.trials;
      this.#exact.error = original.error;
      before = original.slowest;
      if (goal.measured && !(isWellBeaten(before, after) && samples.areAlike)) {
        step(2, 'Timing the original')(0);
        [before, after] = await bench.time([new Map(), kernels], samples.search[0](), before + after);
      }
    }
    if (goal.measured) this.times = { original: before, exact: after, tuned: Math.min(before, after) };
    if (!goal.measured || after <= before) this.best = this.#exact;
    return true;
  }

  /** int8 at every site that offers it needs no screening, and is often most of what can be gained. */
  async #tryInt8(shapes: SiteShapes): Promise<void> {
    const flash = this.goal.searched.filter(({ name }) => name === exact.op);
    const unscreened = new Map<number, Choice>();
    for (const [index, [largest]] of shapes) {
      const [int8] = candidatesAt(this.sites[index], workloadOf(this.sites[index], largest), flash);
      if (int8) unscreened.set(index, int8);
    }
    if (!unscreened.size) return;

    this.bench.clock.report('baseline', 3 / 4, 'Trying int8 at every site');
    let isAtWork: boolean | undefined;
    const watching: Metric = (actual, expected, sample) => {
      // The first trial expects the outputs of exact kernels, so any difference comes from int8.
      isAtWork ??= compareOutputs(actual, expected).some(({ error }) => error > 0);
      return this.#metric(actual, expected, sample);
    };
    const plan = { picks: this.#allExact, unscreened };
    const error = await this.#errorOf(plan, watching);
    // Without VNNI the kernel stays in float32, and the error on another machine would be unknown.
    if (isAtWork && error <= this.goal.maxError) this.#hold({ ...plan, error });
  }

  /** The plan that is held now finds its int8 among the options. */
  #adoptOptions(options: Screened[][]): void {
    this.options = options;
    const { unscreened } = this.best;
    if (!unscreened) return;
    const int8At = (own: Screened[]): number =>
      own.findIndex((option) => option.op === exact.op && !isPlain(option) && !option.heads);
    const picks = options.map((own, index) => (unscreened.has(index) ? Math.max(0, int8At(own)) : 0));
    this.best = { ...this.best, picks };
    this.#int8 = this.best;
  }

  /** Bisects a family of plans that are cheaper than the one held. Returns the picks of the mildest that failed. */
  async #bisect(phase: 'uniform' | 'levels', plansOf: typeof levelPlans): Promise<Confirmed['picks']> {
    const { clock } = this.bench;
    const step = resolution * (this.#costOfRest + this.#heldCost);
    const plans = plansOf(this.options, this.best.picks ?? this.#allExact, step);
    let good = -1;
    let bad = plans.length;
    for (let tried = 0; bad - good > 1 && (!tried || clock.allowance(phase) > 0); tried++) {
      clock.report(phase, tried / Math.log2(plans.length + 1), `Trying simple plan ${tried + 1}`);
      const middle = (good + bad) >> 1;
      if (await this.#try(plans[middle].picks)) good = middle;
      else bad = middle;
    }
    return plans[bad]?.picks;
  }

  /** Searches the plans that are cheaper than the one held, and predicted to be closer than the one that failed. */
  async #refine(failed: Confirmed['picks']): Promise<void> {
    const { clock } = this.bench;
    const tradeoffs = this.#tradeoffs;
    const known = { cost: this.#heldCost, loss: failed ? candidateOf(tradeoffs, failed).loss : Infinity };
    const enough = clock.seconds + patience;
    let tried = 0;
    const passes = async ({ picks }: { picks: readonly number[] }, remaining: number): Promise<boolean> => {
      // What is left of the time limit is for timing the result.
      if (clock.allowance('searching') < 0 && tried) return false;
      if (tried >= fewestTrials && clock.seconds > enough) return false;
      clock.report('searching', tried / (tried + remaining + 1), `Trying plan ${++tried}`);
      return this.#try(picks);
    };
    await descend(tradeoffs, this.#costOfRest, passes, known);
  }

  get #tradeoffs(): Tradeoff[][] {
    return this.options.map((options, index) =>
      options.map(({ cost, error }) => ({ cost, loss: error && ((this.sensitivities[index] ?? 1) * error) ** 2 })),
    );
  }

  /** Of attention in the best plan. */
  get #heldCost(): number {
    return candidateOf(this.#tradeoffs, this.best.picks ?? this.#allExact).cost;
  }

  /** Of the model outside attention. */
  get #costOfRest(): number {
    return Math.max(0, (this.times?.exact ?? 0) - candidateOf(this.#tradeoffs, this.#allExact).cost);
  }

  /** Holds the plan if it keeps the budget, and says whether it does. */
  async #try(picks: readonly number[]): Promise<boolean> {
    const plan = { picks, unscreened: this.best.unscreened };
    const error = await this.#errorOf(plan, this.#metric);
    if (error <= this.goal.maxError) this.#hold({ ...plan, error });
    return error <= this.goal.maxError;
  }

  /** The first error above the budget, or else the worst on the held-out samples. The search samples come first. */
  async #errorOf(plan: Omit<Confirmed, 'error'>, metric: Metric): Promise<number> {
    const lists = [this.#search, this.#heldOut].filter((trials) => trials.length);
    return (await this.bench.errors(this.choices(plan), lists, metric, this.goal.maxError)).at(-1)!;
  }

  #hold(plan: Confirmed): void {
    this.best = plan;
    this.isTimed = false;
  }

  async #timeResult(): Promise<void> {
    const { bench, goal } = this;
    const times = this.times!;
    bench.clock.report('finishing', 0, 'Timing the result');
    const withOriginal = goal.runsOriginal && !isWellBeaten(times.original, times.exact);
    const int8 = this.#int8 === this.best ? undefined : this.#int8;
    const plans = [this.best, this.#exact, ...(int8 ? [int8] : []), ...(withOriginal ? [untouched] : [])];
    const guess = (int8 ? 3 : 2) * times.exact + (withOriginal ? times.original : 0);
    const versions = plans.map((plan) => this.choices(plan));
    const measured = await bench.time(versions, this.samples.search[0](), guess);
    const timeOf = (plan: Confirmed): number => measured[plans.lastIndexOf(plan)];
    // A plan that is no faster than int8 is only less accurate.
    if (int8 && timeOf(int8) <= timeOf(this.best) * leastSpeedUp) this.best = int8;
    const tuned = timeOf(this.best);
    const exact = timeOf(this.#exact);
    const timedOriginal = withOriginal ? timeOf(untouched) : undefined;
    const original = goal.runsOriginal ? (timedOriginal ?? times.original) : exact;
    const fallback = Math.min(exact, original);
    const gains = tuned * leastSpeedUp < fallback;
    if (!gains) this.best = exact <= original ? this.#exact : untouched;
    this.isTimed = true;
    this.times = { original, exact, tuned: gains ? tuned : fallback };
  }
}

const isPlain = ({ op, set = {} }: Choice): boolean => op === exact.op && !Object.keys(set).length;
