// Plans with one candidate at every site. A few trials among them get near the best plan, before any site is weighed.
import { candidateKey } from './candidates.js';
import { type Candidate, candidateOf, isBeaten } from './frontier.js';
import type { Option } from './result.js';

/** The cheapest option whose error is no larger than this one's. */
function bestWithin(options: readonly Option[], { error }: Option): number {
  const within = [...options.keys()].filter((at) => options[at].error <= error);
  return within.reduce((best, at) => (options[at].cost < options[best].cost ? at : best));
}

/**
 * One plan for each candidate, from the dearest to the cheapest, without those that another beats or that cost more
 * than `limit`. A site keeps its `held` pick where the candidate is missing or no cheaper.
 */
export function uniformPlans(
  sites: readonly (readonly Option[])[],
  held: readonly number[],
  limit: number,
): Candidate[] {
  const tradeoffs = sites.map((options) => options.map(({ cost, error }) => ({ cost, loss: error ** 2 })));
  const plans = new Map<string, Candidate>();
  for (const key of new Set(sites.flat().map(candidateKey))) {
    const picks = sites.map((options, site) => {
      const own = options.find((option) => !option.heads && candidateKey(option) === key);
      return own && own.cost < options[held[site]].cost ? bestWithin(options, own) : held[site];
    });
    plans.set(picks.join(), candidateOf(tradeoffs, picks));
  }
  const all = [...plans.values()];
  return all.filter((plan) => plan.cost < limit && !isBeaten(plan, all)).sort((a, b) => b.cost - a.cost);
}
