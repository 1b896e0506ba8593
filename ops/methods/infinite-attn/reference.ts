import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { at, count, dot, norm, Problem, type Row, sum } from '../../shared/reference/attention.js';
import { liveTokens } from '../../shared/reference/padding.js';
import { weightedSums } from '../../shared/reference/weights.js';
import { epsilon, type Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  return problem.output((b, h) => {
    const live = liveTokens(problem, b);
    const [queries, keys] = ['Q', 'K'].map((name) => problem.rows(name, b, h));
    const scores = (q: Row): Row => keys.map((k, j) => (live.keys.includes(j) ? Math.max(dot(q, k), 0) : 0));
    const over = (row: Row, total: number): Row => row.map((x) => x / (total + epsilon));

    const pure = (): Row[] => {
      const P = queries.map(scores);
      const frobenius = norm(live.queries.flatMap((i) => P[i]));
      return P.map((row) => over(row, frobenius));
    };
    const linear = (): Row[] => {
      const energies = live.queries.map((i) => norm(queries[i]));
      const shares = over(energies, sum(energies));
      const s = scores(count(inputs.Q.dims[3]).map((c) => sum(live.queries.map((i, n) => shares[n] * queries[i][c]))));
      return queries.map(() => over(s, sum(s)));
    };
    const gain = values.gain * (inputs.head_gains ? at(inputs.head_gains, h) : 1);
    const sums = weightedSums(problem, b, h, values.mode === 'pure' ? pure() : linear());
    return sums.map((row) => row.map((x) => gain * x));
  });
}
