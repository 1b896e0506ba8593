// Plans with one candidate at every site. They do not rest on each site's timings, which are noisy, nor on its error,
// which says little about what the site does to the model's outputs.
import { candidateKey } from './candidates.js';
import { type Candidate, candidateOf, isBeaten } from './frontier.js';
import type { Option } from './result.js';

/**
 * One plan for each candidate that saves more than `step`, from the dearest to the cheapest, without those that another
 * beats. A site keeps its `held` pick where the candidate is missing or no cheaper.
 */
export function uniformPlans(
  sites: readonly (readonly Option[])[],
  held: readonly number[],
  step: number,
): Candidate[] {
  const tradeoffs = sites.map((options) => options.map(({ cost, error }) => ({ cost, loss: error ** 2 })));
  const plans = [...new Set(sites.flat().map(candidateKey))].map((key) => {
    const picks = sites.map((options, site) => {
      const own = options.findIndex((option) => !option.heads && candidateKey(option) === key);
      return own >= 0 && options[own].cost < options[held[site]].cost ? own : held[site];
    });
    return candidateOf(tradeoffs, picks);
  });
  const limit = candidateOf(tradeoffs, held).cost - step;
  return plans.filter((plan) => plan.cost < limit && !isBeaten(plan, plans)).sort((a, b) => b.cost - a.cost);
}
