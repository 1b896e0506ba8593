import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { count, logSum, Problem } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const problem = new Problem(inputs, values);
  const { batch, heads, queries } = problem;
  const data = count(batch).flatMap((b) => count(heads).flatMap((h) => problem.logits(b, h).map(logSum)));
  return {
    O: problem.output((b, h) => problem.exact(b, h)),
    log_sums: { type: 'float64', dims: [batch, heads, queries, 1], data },
  };
}
