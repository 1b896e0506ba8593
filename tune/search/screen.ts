import type { Operator, TokenSample } from '../../ops/core/definition.js';
import { findOperator } from '../../ops/index.js';
import { type Choice, separableHeads } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import { fitterFor } from '../fit.js';
import { candidateKey, candidatesAt } from './candidates.js';
import { type Costs, exact, fallbackOf, leastSaving } from './costs.js';
import { isBeaten } from './frontier.js';
import type { Option } from './result.js';
import { type SiteTensors, squaredErrorByHead, workloadOf } from './site-lab.js';

export type Screened = Option & Pick<Choice, 'fitted'>;

/** A candidate that was of no use at the first so many sites of a kind is not tried at the others. */
const chances = 3;

/** An option with a larger error is of no use, however fast it is. */
const hopelessError = 0.3;

/** A split copies its heads, which costs more in the model, where memory is cold, than where it is timed. */
const splitMargin = 1.1;

const tradeoffOf = ({ cost, error }: Option): { cost: number; loss: number } => ({ cost, loss: error });
const loses = (option: Option, others: readonly Option[]): boolean =>
  isBeaten(tradeoffOf(option), others.map(tradeoffOf));

/** Measures the options at sites of one kind, and lets the later sites profit from the earlier. */
export class Screener {
  readonly #tries = new Map<string, number>();
  readonly #useful = new Set<string>();
  readonly #breakEvens = new Map<string, number>();
  #rounds?: boolean;

  constructor(
    readonly costs: Costs,
    readonly searched: readonly Operator[],
  ) {}

  /**
   * The cost and error of each way to compute a site, exact attention first. Costs are those on the first sample.
   * `drawTokens` serves operators that are fitted.
   */
  async screen(
    site: Site,
    samples: readonly SiteTensors[],
    drawTokens: () => Promise<TokenSample | undefined>,
  ): Promise<Screened[]> {
    const [first] = samples;
    const baseline = await this.costs.run(site, exact, samples);
    const options: Screened[] = [{ op: exact.op, set: {}, cost: baseline.cost, error: 0 }];
    const errorsByHead = new Map<Screened, number[]>();

    const fit = fitterFor(drawTokens);
    for (const offered of candidatesAt(site, workloadOf(site, first), this.searched)) {
      const candidate = await this.#asMeasured(offered, site, first, baseline.outputs[0]);
      const choice = this.#admit(candidate) && (await fit(candidate));
      if (!choice) continue;
      if (!this.costs.measured && !gains(await this.costs.of(site, choice, first), options)) continue;

      const { cost, outputs } = await this.costs.run(site, choice, samples);
      // int8 stays even so, since a plan with it may be confirmed already.
      if (!gains(cost, options) && choice.op !== exact.op) continue;
      const squares = squaredErrorByHead(outputs, baseline.outputs, separableHeads(site));
      // It fell back to exact attention here, as int8 does without VNNI. Elsewhere its error would be unknown.
      if (!squares.some(Boolean) && !findOperator(choice.op).tuning!.bounded) continue;
      const option = { ...choice, set: choice.set!, cost, error: errorOf(squares, [...squares.keys()]) };
      if (Number.isFinite(option.error)) options.push(option);
      errorsByHead.set(option, squares);
    }
    for (const [option, squares] of errorsByHead) await this.#addSplits(site, first, option, squares, options);

    for (const option of options.slice(1).filter((option) => !loses(option, options))) {
      if (option.error < hopelessError) this.#useful.add(candidateKey(option));
      await this.#setBreakEven(site, first, option);
    }
    return options;
  }

  /** Where this machine does not round, a candidate loses its permission to: that error would be unknown. */
  async #asMeasured(
    candidate: Choice,
    site: Site,
    tensors: SiteTensors,
    unrounded: SiteTensors[string],
  ): Promise<Choice> {
    const fallback = fallbackOf(candidate);
    if (!fallback.set?.precision) return candidate;
    if (this.#rounds === undefined) {
      const { outputs } = await this.costs.run(site, fallback, [tensors]);
      this.#rounds = squaredErrorByHead(outputs, [unrounded], 1)[0] > 0;
    }
    return this.#rounds ? candidate : { ...candidate, set: { ...candidate.set, precision: 'float32' } };
  }

  /** Whether to try the candidate once more. */
  #admit(candidate: Choice): boolean {
    const key = candidateKey(candidate);
    const tries = this.#tries.get(key) ?? 0;
    this.#tries.set(key, tries + 1);
    return tries < chances || this.#useful.has(key) || candidate.op === exact.op;
  }

  /** Adds the option on only the heads that it suits best, where nothing else is both faster and closer. */
  async #addSplits(
    site: Site,
    tensors: SiteTensors,
    whole: Screened,
    squares: readonly number[],
    options: Screened[],
  ): Promise<void> {
    const byError = [...squares.keys()].sort((a, b) => squares[a] - squares[b]);
    const others = await this.costs.of(site, fallbackOf(whole), tensors);
    for (const count of partsOf(byError.length)) {
      const heads = byError.slice(0, count).sort((a, b) => a - b);
      const parts = (count * whole.cost + (byError.length - count) * others) / byError.length;
      const split = { ...whole, heads, cost: parts, error: errorOf(squares, heads) };
      if (!Number.isFinite(split.error) || !gains(parts, options) || loses(split, options)) continue;
      // A timing below the sum of the parts is noise.
      split.cost = splitMargin * Math.max(parts, await this.costs.of(site, split, tensors));
      if (gains(split.cost, options)) options.push(split);
    }
  }

  async #setBreakEven(site: Site, tensors: SiteTensors, option: Screened): Promise<void> {
    if (!('min_tokens' in findOperator(option.op).attributes)) return;
    const key = candidateKey(option);
    if (!this.#breakEvens.has(key)) {
      this.#breakEvens.set(key, await this.costs.breakEven(site, { ...option, heads: undefined }, tensors));
    }
    option.set = { ...option.set, min_tokens: this.#breakEvens.get(key)! };
  }
}

const gains = (cost: number, [exactOption]: readonly Option[]): boolean => cost < (1 - leastSaving) * exactOption.cost;

const errorOf = (squares: readonly number[], heads: readonly number[]): number =>
  Math.sqrt(heads.reduce((sum, head) => sum + squares[head], 0));

/** How many of the heads to try an operator on: about a third, two thirds, and all but one. */
function partsOf(heads: number): number[] {
  const counts = new Set([Math.round(heads / 3), Math.round((2 * heads) / 3), heads - 1]);
  return [...counts].filter((count) => count > 0 && count < heads);
}
