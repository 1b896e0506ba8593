import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import {
  centred,
  factorise,
  moment,
  plus,
  product,
  scaleAndShift,
  solve,
  trace,
  transpose,
} from '../../shared/reference/algebra.js';
import { minus, Problem, type Row, weightedMean } from '../../shared/reference/attention.js';
import { approximateLive, type LiveHead, sharedQueries } from '../../shared/reference/padding.js';
import { clipped, exactOutput, sample } from '../../shared/reference/probes.js';
import { budget, leastRidge, probeCount, ridge, type Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const isExact = values.mode === 'channels' && values.rank >= inputs.K.dims[3];
  return approximateLive(problem, isExact ? Infinity : budget(values), (head) => {
    if (!head.queries.length) return [];
    if (values.mode === 'tokens') return overTokens(problem, head);
    return clipped(corrected(overChannels(problem, head), problem, head), head);
  });
}

function overTokens(problem: Problem<Values>, head: LiveHead): Row[] {
  const given = problem.inputs.H && problem.rows('H', head.b, head.h);
  const history = given ? head.liveKeys.map((j) => given[j]) : head.keys;
  const basis = product(factorise(moment(history), problem.attributes.rank).directions, transpose(history));
  const [keys, values] = [product(basis, head.keys), product(basis, head.values)];
  return head.queries.map((query) =>
    problem.mix(
      keys.map((key) => problem.score(query, key)),
      values,
    ),
  );
}

function overChannels(problem: Problem<Values>, head: LiveHead): Row[] {
  const queries = sharedQueries(problem, head, head.liveQueries);
  const [meanQuery, meanKey, keys] = [weightedMean(queries), weightedMean(head.keys), centred(head.keys)];
  const { directions, loadings } = factorise(moment(keys), problem.attributes.rank, moment(centred(queries)));
  const kept = product(product(keys, transpose(directions)), loadings);
  // A query meets what is kept of a key, and the mean query meets what is lost.
  const wideKeys = kept.map((key, j) => [...plus(key, meanKey), ...minus(keys[j], key)]);
  return head.queries.map((query) => {
    const wideQuery = [...query, ...meanQuery];
    return problem.mix(
      wideKeys.map((key) => problem.score(wideQuery, key)),
      head.values,
    );
  });
}

function corrected(output: Row[], problem: Problem, head: LiveHead): Row[] {
  const probes = sample(head.queries, head, probeCount);
  const misses = sample(output, head, probeCount).map((guess, p) =>
    minus(exactOutput(problem, probes[p], head), guess),
  );
  const [mean, gram] = [weightedMean(probes), moment(centred(probes))];
  const slopes = solve(scaleAndShift(gram, 1, ridge * trace(gram) + leastRidge), moment(centred(probes), misses));
  return head.queries.map((query, i) => plus(output[i], product([minus(query, mean)], slopes)[0]));
}
