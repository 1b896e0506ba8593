import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { at, count, Problem } from '../../shared/reference/attention.js';
import { leastLogGate, type Values } from './attributes.js';

// Both of these skip nothing, which `epsilon` always permits.
export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, { ...values, causal: 1 });
  const { log_gates: gates } = inputs;
  return problem.output((b, h) => {
    const [keys, rows] = [problem.rows('K', b, h), problem.rows('V', b, h)];
    const logs = count(problem.keys).map((t) => (gates ? Math.min(Math.max(at(gates, b, h, t), leastLogGate), 0) : 0));
    return problem.rows('Q', b, h).map((query, i) => {
      const decay = logs.map(() => 0);
      for (let j = Math.min(problem.position(b, i), problem.keys - 1); j > 0; j--) decay[j - 1] = decay[j] + logs[j];
      const logits = keys.map((key, j) => problem.logit(problem.score(query, key) + decay[j], b, h, i, j));
      return problem.mix(logits, rows);
    });
  });
}
