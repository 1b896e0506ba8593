import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import {
  moment,
  plus,
  product,
  pseudoInverse,
  scale,
  scaleAndShift,
  solve,
  variance,
} from '../../shared/reference/algebra.js';
import { count, logSum, minus, Problem, type Row, weightedMean } from '../../shared/reference/attention.js';
import { type Cluster, kMeans, metricOf, thinned } from '../../shared/reference/clustering.js';
import { attendNearGroups } from '../../shared/reference/near-field.js';
import { approximateLive, type LiveHead, sharedQueries } from '../../shared/reference/padding.js';
import { clipped, exactOutput, keyLogits, sample } from '../../shared/reference/probes.js';
import {
  gridOf,
  leastDenominator,
  leastRidge,
  probesPerLandmark,
  ridgeForNoise,
  rounds,
  type Values,
} from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  return approximateLive(problem, values.landmarks, (head) => {
    if (!head.queries.length) return [];
    return clipped((values.mode === 'clusters' ? throughClusters : throughWindows)(problem, head), head);
  });
}

const exponentials = (logits: Row, shift = logSum(logits)): Row => logits.map((logit) => Math.exp(logit - shift));

function landmarkLogits(problem: Problem, query: Row, landmarks: readonly Cluster[]): Row {
  return landmarks.map(({ centre, members }) => problem.score(query, centre) + Math.log(members.length));
}

function throughClusters(problem: Problem<Values>, head: LiveHead): Row[] {
  const { landmarks } = problem.attributes;
  const metric = metricOf(sharedQueries(problem, head, thinned(head.liveQueries)), head.keys[0].length);
  const groups = kMeans(head.keys, landmarks, rounds, metric).filter(({ members }) => members.length);
  const means = groups.map(({ members }) => weightedMean(members.map((j) => head.values[j])));
  const weigh = (query: Row): Row => exponentials(landmarkLogits(problem, query, groups));

  const { window } = problem.attributes;
  const guesses = window
    ? attendNearGroups(problem, head, groups, { window, sink: 0, threshold: 0 })
    : product(head.queries.map(weigh), means);

  const probes = sample(head.queries, head, probesPerLandmark * landmarks);
  const weights = probes.map(weigh);
  const misses = sample(guesses, head, probes.length).map((guess, p) =>
    minus(exactOutput(problem, probes[p], head), guess),
  );
  const noise = variance(misses);
  const ridge = leastRidge + ridgeForNoise * (noise / Math.max(noise + variance(head.values), 1e-30)) ** 2;
  const correction = solve(scaleAndShift(moment(weights), 1, ridge), moment(weights, misses));
  return product(head.queries.map(weigh), correction).map((shift, i) => plus(guesses[i], shift));
}

/** Those that hold a point. */
function windowsOf(points: readonly Row[], values: Values): Cluster[] {
  const { width: given, down, across } = gridOf(values);
  const width = Math.min(given, points.length) || Math.ceil(Math.sqrt(points.length));
  const height = Math.ceil(points.length / width);
  const label = (j: number): number =>
    Math.floor((Math.floor(j / width) * down) / height) * across + Math.floor(((j % width) * across) / width);
  return count(down * across).flatMap((window) => {
    const members = count(points.length).filter((j) => label(j) === window);
    return members.length ? [{ centre: weightedMean(members.map((j) => points[j])), members }] : [];
  });
}

function throughWindows(problem: Problem<Values>, head: LiveHead): Row[] {
  const [rows, columns] = [head.liveQueries.map((i) => head.queries[i]), head.keys].map((points) =>
    windowsOf(points, problem.attributes),
  );
  const mean = weightedMean(head.values);
  const [kernel, targets]: Row[][] = [[], []];
  for (const { centre, members } of rows) {
    const logits = keyLogits(problem, centre, head);
    kernel.push(scale(exponentials(landmarkLogits(problem, centre, columns), logSum(logits)), members.length));
    targets.push(scale([...minus(problem.mix(logits, head.values), mean), 1], members.length));
  }
  const solved = product(pseudoInverse(kernel, problem.attributes.iterations), targets);
  return head.queries.map((query) => {
    const sums = problem.mix(landmarkLogits(problem, query, columns), solved);
    const d = sums[mean.length];
    return plus(mean, scale(sums, d / Math.max(d ** 2, leastDenominator ** 2)));
  });
}
