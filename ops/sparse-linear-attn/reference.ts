import type { Tensor } from '../../builder/tensor.js';
import type { Inputs } from '../definition.js';
import { at, count, dot, largest, Problem, type Row, sum, weightedMean } from '../reference/attention.js';
import { liveKeys } from '../reference/timeline.js';
import { epsilonOf, type Values } from './attributes.js';

function softmax(row: Row): Row {
  const top = largest(row);
  const weights = row.map((x) => Math.exp(x - top));
  return weights.map((weight) => weight / sum(weights));
}

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const { block, keep, drop, scope, scale } = values;
  const { projection, projection_bias: bias } = inputs;
  const problem = new Problem(inputs, { scale });
  const channels = count(inputs.V.dims[3]);
  const inBlocks = (tokens: number[]): number[][] =>
    count(Math.ceil(tokens.length / block)).map((m) => tokens.slice(m * block, (m + 1) * block));
  const meanOf = (rows: Row[], tokens: number[]): Row => weightedMean(tokens.map((token) => rows[token]));

  return problem.output((b, h) => {
    const [Q, K, V] = ['Q', 'K', 'V'].map((name) => problem.rows(name, b, h));
    const [live, features] = [liveKeys(problem, b), K.map(softmax)];
    const isSelf = values.self_attention && problem.queries === problem.keys;
    const keyBlocks = inBlocks(live).map((keys) => ({ keys, mean: meanOf(K, keys) }));
    const share = (fraction: number): number => Math.floor(Math.fround(fraction * keyBlocks.length));
    const output = Q.map(() => channels.map(() => 0));

    for (const queries of inBlocks(isSelf ? live : count(problem.queries))) {
      const pooled = meanOf(Q, queries);
      const ranked = keyBlocks.toSorted((x, y) => problem.score(pooled, y.mean) - problem.score(pooled, x.mean));
      const keysOf = (from: number, to: number): number[] => ranked.slice(from, to).flatMap(({ keys }) => keys);
      const kept = Math.max(1, share(keep));
      const critical = keysOf(0, kept);
      const marginal = scope === 'all' ? live : keysOf(kept, ranked.length - share(drop));

      for (const i of queries) {
        const sparse = problem.mix(
          critical.map((j) => problem.score(Q[i], K[j])),
          critical.map((j) => V[j]),
        );
        const own = softmax(Q[i]);
        const weights = marginal.map((j) => dot(own, features[j]));
        const total = sum(weights) + epsilonOf(values);
        const linear = channels.map((c) => sum(marginal.map((j, n) => weights[n] * V[j][c])) / total);
        const projected = (c: number): number => (projection ? sum(linear.map((x, d) => x * at(projection, d, c))) : 0);
        output[i] = sparse.map((x, c) => x + projected(c) + (bias ? at(bias, c) : 0));
      }
    }
    return output;
  });
}
