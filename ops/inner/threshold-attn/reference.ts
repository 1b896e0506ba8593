import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { count, dot, Problem, type Row } from '../../shared/reference/attention.js';
import { entmax, isFixedPair, weightedSums } from '../../shared/reference/weights.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor | Outputs<Tensor> {
  const problem = new Problem(inputs, values);
  const { batch, heads, queries } = problem;
  const weightsOf = (b: number, h: number): Row[] => {
    const tags = inputs.query_tags && ['query_tags', 'key_tags'].map((name) => problem.rows(name, b, h));
    const keeps = ([i, ...a]: Row, [j, ...b]: Row): boolean => isFixedPair(i, j, values) || dot(a, b) > 0;
    return problem
      .logits(b, h)
      .map((row, i) => row.map((z, j) => (!tags || keeps(tags[0][i], tags[1][j]) ? z : -Infinity)))
      .map((row) => (values.weights === 'relu' ? row.map((z) => Math.max(z, 0)) : entmax(row, values.alpha)));
  };
  const O = problem.output((b, h) => weightedSums(problem, b, h, weightsOf(b, h)));
  if (values.weights === 'entmax') return O;
  const data = count(batch).flatMap((b) => count(heads).flatMap((h) => weightsOf(b, h).map((row) => dot(row, row))));
  return { O, squares: { type: 'float64', dims: [batch, heads, queries, 1], data } };
}
