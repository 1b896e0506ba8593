import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { Problem } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  return problem.output((b, h) => problem.exact(b, h));
}
