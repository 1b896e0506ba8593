import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { count, dot, matrixRows, minus, norm, Problem, type Row } from '../../shared/reference/attention.js';
import { liveTokens } from '../../shared/reference/padding.js';
import { entmax, isFixedPair, weightedSums } from '../../shared/reference/weights.js';
import type { Values } from './attributes.js';

type Task = Problem<Values>;

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  return problem.output((b, h) => {
    const keeps = values.predictor === 'none' ? () => true : keptPairs(problem, b, h);
    const logits = problem.logits(b, h).map((row, i) => row.map((z, j) => (keeps(i, j) ? z : -Infinity)));
    const weights = logits.map((row) => entmax(row, values.alpha));
    return weightedSums(problem, b, h, weights);
  });
}

function keptPairs(problem: Task, b: number, h: number): (i: number, j: number) => boolean {
  const { attributes: values } = problem;
  const live = liveTokens(problem, b);
  const rank = (position: number): number => (position < 0 ? position : live.keys.filter((j) => j < position).length);
  const keyPlaces = count(problem.keys).map(rank);
  const queryPlaces = count(problem.queries).map((i) =>
    values.self_attention ? rank(problem.position(b, i)) : i + live.keys.length - problem.queries,
  );
  const predicts = predictor(problem, b, h, live);
  return (i, j) => isFixedPair(queryPlaces[i], keyPlaces[j], values) || predicts(i, j);
}

function predictor(problem: Task, b: number, h: number, live: ReturnType<typeof liveTokens>) {
  const { predictor, radius, bins, nearest } = problem.attributes;
  const learned = (name: string): Row[] => matrixRows(problem.inputs[name]!, problem.headOf('K', h));
  const map = learned('projection');
  const [queries, keys] = ['Q', 'K'].map((name) =>
    problem.rows(name, b, h).map((row) => map.map((line) => dot(row, line))),
  );
  if (predictor === 'distance') return (i: number, j: number) => norm(minus(queries[i], keys[j])) < radius;

  const binsOf = (points: Row[], among: number[]): Row[] =>
    points.map((point, i) =>
      (among.includes(i) ? point : []).map((x, c) => {
        const rank = among.filter((j) => points[j][c] < x || (points[j][c] === x && j < i)).length;
        return c * bins + Math.floor(rank / Math.ceil(among.length / bins));
      }),
    );
  const clustersOf = (points: Row[], centroids: Row[]): Row[] =>
    points.map((point) => {
      const distances = centroids.map((centroid) => norm(minus(point, centroid)));
      const byDistance = count(centroids.length).sort((m, n) => distances[m] - distances[n]);
      return byDistance.slice(0, nearest);
    });
  const [queryBuckets, keyBuckets] =
    predictor === 'quantize'
      ? [binsOf(queries, live.queries), binsOf(keys, live.keys)]
      : [queries, keys].map((points) => clustersOf(points, learned('centroids')));
  return (i: number, j: number) => queryBuckets[i].some((bucket) => keyBuckets[j].includes(bucket));
}
