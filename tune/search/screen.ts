import type { Outputs } from '../../measure/runner.js';
import { resolveAttributes } from '../../ops/core/attributes.js';
import type { TokenSample } from '../../ops/core/definition.js';
import { findOperator, operators } from '../../ops/index.js';
import { type Choice, refusalOf, separableHeads } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import { type Costs, exact, leastSaving } from './costs.js';
import type { Option } from './result.js';
import { type SiteTensors, withChoice, workloadOf } from './site-lab.js';

export type Screened = Option & Pick<Choice, 'fitted'>;

/** What the definitions offer for a site. */
function candidatesAt(site: Site, tensors: SiteTensors): Choice[] {
  const workload = workloadOf(site, tensors);
  const offered = operators.flatMap(
    ({ name, tuning }) => tuning?.candidates(workload).map((set) => ({ op: name, set })) ?? [],
  );
  return offered.filter((choice) => !refusalOf(site, choice));
}

/**
 * The cost and error of each way to compute a site, exact attention first. Costs are those on the first sample.
 * `drawTokens` serves operators that are fitted.
 */
export async function screenSite(
  costs: Costs,
  site: Site,
  samples: readonly SiteTensors[],
  drawTokens: () => Promise<TokenSample | undefined>,
): Promise<Screened[]> {
  const [first] = samples;
  const outputsOf = (choice: Choice): Promise<Outputs[string][]> =>
    withChoice(costs.bench, site, choice, first, async (run) => {
      const outputs = [];
      for (const tensors of samples) outputs.push(await run(tensors));
      return outputs;
    });
  const expected = await outputsOf(exact);
  const options: Screened[] = [{ op: exact.op, set: {}, cost: await costs.of(site, exact, first), error: 0 }];
  const gains = (cost: number): boolean => cost < (1 - leastSaving) * options[0].cost;

  let drawn: Promise<TokenSample | undefined> | undefined;
  for (const candidate of candidatesAt(site, first)) {
    const { fitted: fitter, attributes, tuning } = findOperator(candidate.op);
    const tokens = fitter && (await (drawn ??= drawTokens()));
    if (fitter && !tokens) continue;
    const fitted = fitter?.fit(tokens!, resolveAttributes(candidate.op, attributes, candidate.set!));
    const choice = { ...candidate, fitted };
    const cost = await costs.of(site, choice, first);
    if (!gains(cost)) continue;

    const squares = squaredErrorByHead(await outputsOf(choice), expected, separableHeads(site));
    // It fell back to exact attention here, as int8 does without VNNI. Elsewhere its error would be unknown.
    if (!squares.some(Boolean) && !tuning!.bounded) continue;
    const set = {
      ...choice.set,
      ...('min_tokens' in attributes && { min_tokens: await costs.breakEven(site, choice, first) }),
    };
    const errorOf = (heads: readonly number[]): number =>
      Math.sqrt(heads.reduce((sum, head) => sum + squares[head], 0));
    const byError = [...squares.keys()].sort((a, b) => squares[a] - squares[b]);
    options.push({ ...choice, set, cost, error: errorOf(byError) });

    for (const count of partsOf(byError.length)) {
      const heads = byError.slice(0, count).sort((a, b) => a - b);
      // A timing below the sum of the parts is noise.
      const parts = (count * cost + (byError.length - count) * options[0].cost) / byError.length;
      const split = gains(parts) ? Math.max(parts, await costs.of(site, { ...choice, heads }, first)) : parts;
      if (gains(split)) options.push({ ...choice, set, heads, cost: split, error: errorOf(heads) });
    }
  }
  return options.filter(({ error }) => Number.isFinite(error));
}

/** How many of the heads to try an operator on: about a third, two thirds, and all but one. */
function partsOf(heads: number): number[] {
  const counts = new Set([Math.round(heads / 3), Math.round((2 * heads) / 3), heads - 1]);
  return [...counts].filter((count) => count > 0 && count < heads);
}

/** For each of so many groups of heads, its part of the squared relative error. */
function squaredErrorByHead(
  actual: readonly Outputs[string][],
  expected: readonly Outputs[string][],
  groups: number,
): number[] {
  const squares = new Array<number>(groups).fill(0);
  let norm = 0;
  expected.forEach(({ dims, data }, sample) => {
    const [right, found] = [data, actual[sample].data] as Float32Array[];
    const length = right.length / dims[0] / groups;
    for (let start = 0; start < right.length; start += length) {
      let sum = 0;
      for (let at = start; at < start + length; at++) {
        if (Number.isNaN(right[at])) continue;
        sum += (found[at] - right[at]) ** 2;
        norm += right[at] ** 2;
      }
      squares[(start / length) % groups] += sum;
    }
  });
  return squares.map((square) => square && square / norm);
}
