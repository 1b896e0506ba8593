// `select=probes` on arrays of numbers.
import { chunks, count, logSum, type Problem, type Row, weightedMean } from '../../shared/reference/attention.js';
import { isNear, placeOf, weighsEnough } from '../../shared/reference/near-field.js';
import type { LiveHead } from '../../shared/reference/padding.js';
import type { Plan } from './attributes.js';
import { cutQueries } from './blocks-reference.js';

interface Landmark {
  logit(query: Row): number;
  value: Row;
}

export function attendByProbes(problem: Problem<Plan>, head: LiveHead): Row[] {
  const plan = problem.attributes;
  const outputs = head.queries.map(() => head.values[0].map(() => 0));
  const ranks = chunks(count(head.liveQueries.length), plan.block);

  cutQueries(head, plan).forEach(({ positions, mean }, n) => {
    const [first] = ranks[n];
    const candidates = count(plan.causal ? placeOf(first, head) : head.keys.length);
    const alone = candidates.map((j) => ({ centre: head.keys[j], members: [j] }));
    const chosen = weighsEnough(problem, mean, alone, plan, head.keys.length);
    const isListed = count(head.keys.length).map((j) => chosen[j] || isNear(j, ranks[n], head, plan));

    const trailing = head.liveQueries.slice(Math.max(first + 1 - plan.block, 0), first + 1);
    const probe = plan.causal ? weightedMean(trailing.map((i) => head.queries[i])) : mean;
    const rest = plan.tail === 'drop' ? [] : candidates.filter((j) => !isListed[j]);
    const landmarks = rest.length ? [landmarkOf(problem, head, probe, candidates, rest)] : [];

    positions.forEach((i, at) => {
      const query = head.queries[i];
      const seen = count(plan.causal ? placeOf(first + at, head) + 1 : head.keys.length).filter((j) => isListed[j]);
      if (!seen.length && !landmarks.length) return;
      outputs[i] = problem.mix(
        [...seen.map((j) => problem.score(query, head.keys[j])), ...landmarks.map(({ logit }) => logit(query))],
        [...seen.map((j) => head.values[j]), ...landmarks.map(({ value }) => value)],
      );
    });
  });
  return outputs;
}

/** The rest as the probe sees it. A query moves its logit as it moves that of the mean key. */
function landmarkOf(problem: Problem, head: LiveHead, probe: Row, candidates: number[], rest: number[]): Landmark {
  const logits = rest.map((j) => problem.score(probe, head.keys[j]));
  const meanKey = weightedMean(candidates.map((j) => head.keys[j]));
  const logWeight = logSum(logits) - problem.score(probe, meanKey);
  const values = rest.map((j) => head.values[j]);
  return { logit: (query) => problem.score(query, meanKey) + logWeight, value: problem.mix(logits, values) };
}
