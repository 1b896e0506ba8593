import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import {
  at,
  chunks,
  count,
  dot,
  Problem,
  type Row,
  softmax,
  sum,
  weightedMean,
} from '../../shared/reference/attention.js';
import { liveTokens } from '../../shared/reference/padding.js';
import { epsilonOf, type Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const { block, keep, drop, scope } = values;
  const { projection, projection_bias: bias } = inputs;
  const problem = new Problem(inputs, values);
  const channels = count(inputs.V.dims[3]);
  const meanOf = (rows: Row[], tokens: number[]): Row => weightedMean(tokens.map((token) => rows[token]));

  return problem.output((b, h) => {
    const [Q, K, V] = ['Q', 'K', 'V'].map((name) => problem.rows(name, b, h));
    const [live, features] = [liveTokens(problem, b), K.map(softmax)];
    const keyBlocks = chunks(live.keys, block).map((keys) => ({ keys, mean: meanOf(K, keys) }));
    const share = (fraction: number): number => Math.floor(Math.fround(fraction * keyBlocks.length));
    const output = Q.map(() => channels.map(() => 0));

    for (const queries of chunks(live.queries, block)) {
      const pooled = meanOf(Q, queries);
      const ranked = keyBlocks.toSorted((x, y) => problem.score(pooled, y.mean) - problem.score(pooled, x.mean));
      const keysOf = (from: number, to: number): number[] => ranked.slice(from, to).flatMap(({ keys }) => keys);
      const kept = Math.max(1, share(keep));
      const critical = keysOf(0, kept);
      const marginal = scope === 'all' ? live.keys : keysOf(kept, ranked.length - share(drop));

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
