// Plans that allow the same error at every site. They serve a model with a few sites that no approximation suits, at
// which every uniform plan fails.
import { type Candidate, candidateOf } from './frontier.js';
import type { Option } from './result.js';

/** The cheapest option with at most this error, or else the one that is held. */
function cheapestWithin(options: readonly Option[], level: number, held: number): number {
  const within = [...options.keys()].filter((at) => options[at].error <= level);
  return within.reduce((best, at) => (options[at].cost < options[best].cost ? at : best), held);
}

/**
 * One plan for each level of error, from the dearest to the cheapest. Each saves more than `step` over the one before,
 * and the first over the `held` picks.
 */
export function levelPlans(sites: readonly (readonly Option[])[], held: readonly number[], step: number): Candidate[] {
  const tradeoffs = sites.map((options) => options.map(({ cost, error }) => ({ cost, loss: error ** 2 })));
  const levels = [...new Set(sites.flat().map(({ error }) => error))].sort((a, b) => a - b);
  const plans = [candidateOf(tradeoffs, held)];
  for (const level of levels) {
    const picks = sites.map((options, site) => cheapestWithin(options, level, held[site]));
    const plan = candidateOf(tradeoffs, picks);
    if (plan.cost < plans.at(-1)!.cost - step) plans.push(plan);
  }
  return plans.slice(1);
}
