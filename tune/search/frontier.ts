// The plans worth trying, and the search among them.

/** `loss` predicts the model's squared error, and is taken to add up over sites. */
export interface Tradeoff {
  cost: number;
  loss: number;
}

type Sites = readonly (readonly Tradeoff[])[];

/** An option's index for each site, with the sums. */
export interface Candidate extends Tradeoff {
  picks: readonly number[];
}

export function candidateOf(sites: Sites, picks: readonly number[]): Candidate {
  const sum = (field: keyof Tradeoff): number =>
    picks.reduce((total, pick, site) => total + (sites[site][pick]?.[field] ?? 0), 0);
  return { picks, cost: sum('cost'), loss: sum('loss') };
}

/** Whether another is as good in both ways, and better in one. */
export const isBeaten = (own: Tradeoff, others: readonly Tradeoff[]): boolean =>
  others.some(({ cost, loss }) => cost <= own.cost && loss <= own.loss && (cost < own.cost || loss < own.loss));

/** The loss that each unit of cost saved brings. */
const price = (from: Tradeoff, to: Tradeoff): number => (to.loss - from.loss) / (from.cost - to.cost);

/** The options on the lower convex hull from `start` towards the cheapest, among those that add less than `slack`. */
export function hull(options: readonly Tradeoff[], start = 0, slack = Infinity): number[] {
  const path = [start];
  for (let from = options[start]; from; from = options[path.at(-1)!]) {
    const isOpen = ({ cost, loss }: Tradeoff): boolean => cost < from.cost && loss - options[start].loss < slack;
    const open = [...options.keys()].filter((at) => isOpen(options[at]));
    if (!open.length) break;
    path.push(open.reduce((best, at) => (price(from, options[at]) < price(from, options[best]) ? at : best)));
  }
  return path;
}

/** From `start`, each takes one more step at the site where that is cheapest in loss, while the loss is below `limit`. */
export function frontier(sites: Sites, start: Candidate, limit = Infinity): Candidate[] {
  const steps = sites.flatMap((options, site) => {
    const path = hull(options, start.picks[site], limit - start.loss);
    return path.slice(1).map((to, at) => ({ site, to, price: price(options[path[at]], options[to]) }));
  });
  const candidates = [start];
  for (const { site, to } of steps.sort((a, b) => a.price - b.price)) {
    candidates.push(candidateOf(sites, candidates.at(-1)!.picks.with(site, to)));
  }
  return candidates.filter(({ loss }, at) => !at || loss < limit);
}

/** A further saving below this share of the model's cost is not worth a trial. */
export const resolution = 0.01;

/**
 * Bisects the frontier for the cheapest plan that passes. The step that fails may be a large one with smaller ones
 * behind it, so it goes on with the options that still fit. `rest` is the cost of the model outside attention.
 * `known` has a cost that is reached already and a loss that is too large, so only plans below both are tried.
 */
export async function descend(
  sites: Sites,
  rest: number,
  passes: (candidate: Candidate, remaining: number) => Promise<boolean>,
  known: Tradeoff = { cost: Infinity, loss: Infinity },
): Promise<void> {
  const allExact = sites.map(() => 0);
  let best = candidateOf(sites, allExact);
  let limit = known.loss;
  for (let tried = true; tried;) {
    const candidates = frontier(sites, best, limit);
    const lastReached = candidates.findLastIndex(({ cost }) => cost >= known.cost);
    let good = Math.max(0, lastReached);
    let bad = candidates.length;
    const mostToSave = (): number => Math.min(known.cost, candidates[good].cost) - candidates[bad - 1].cost;
    tried = false;
    while (mostToSave() > resolution * (rest + candidates[good].cost)) {
      const middle = (good + bad) >> 1;
      tried = true;
      if (await passes(candidates[middle], Math.log2(bad - good))) {
        good = middle;
      } else {
        bad = middle;
        limit = candidates[middle].loss;
      }
    }
    best = candidates[good];
  }
}
