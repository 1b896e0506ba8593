import { type NearFieldValues, probeTemper, type Reach, reachOfGroups } from '../near-field.js';
import { chunks, count, logSum, type Problem, type Row, weightedMean } from './attention.js';
import type { Cluster } from './clustering.js';
import type { LiveHead } from './padding.js';

/** The rank among the live keys at which a live query stands. The queries are the last tokens. */
export const placeOf = (query: number, { liveQueries, keys }: LiveHead): number =>
  query + keys.length - liveQueries.length;

/** Whether a block of live queries, given by their ranks, sees a key whatever its weight. */
export function isNear(key: number, block: readonly number[], head: LiveHead, reach: Reach): boolean {
  const isDense = (rank: number): boolean => rank >= head.keys.length - reach.dense;
  const places = block.map((query) => placeOf(query, head));
  const hasWindow = reach.window > 0 || reach.causal > 0;
  const inWindow = hasWindow && places.some((place) => Math.abs(place - key) <= reach.window);
  return inWindow || key < reach.sink || isDense(key) || places.some(isDense);
}

/** Whether each key of a group has more than `threshold` times the mean weight of `total` keys. */
export function weighsEnough(
  problem: Problem,
  probe: Row,
  groups: readonly Cluster[],
  { threshold, temper }: { threshold: number; temper: number },
  total: number,
): boolean[] {
  const tempered = probe.map((x) => x * temper);
  const scores = groups.map(({ centre }) => problem.score(tempered, centre));
  const whole = logSum(scores.map((score, g) => score + Math.log(groups[g].members.length)));
  return scores.map((score) => Math.exp(score - whole) > threshold / total);
}

/** Attention in which each key that is neither near nor in an open group is replaced by its group's centre. */
export function attendNearGroups(
  problem: Problem,
  head: LiveHead,
  groups: readonly Cluster[],
  values: NearFieldValues,
): Row[] {
  const reach = reachOfGroups(values);
  const choice = { threshold: values.threshold || Infinity, temper: probeTemper };
  const outputs = head.queries.map(() => head.values[0].map(() => 0));
  for (const block of chunks(count(head.liveQueries.length), reach.block)) {
    const positions = block.map((rank) => head.liveQueries[rank]);
    const probe = weightedMean(positions.map((i) => head.queries[i]));
    const open = weighsEnough(problem, probe, groups, choice, head.keys.length);
    const seen = [...head.keys];
    groups.forEach(({ centre, members }, g) => {
      for (const j of members) if (!open[g] && !isNear(j, block, head, reach)) seen[j] = centre;
    });
    for (const i of positions) {
      const logits = seen.map((key) => problem.score(head.queries[i], key));
      outputs[i] = problem.mix(logits, head.values);
    }
  }
  return outputs;
}
