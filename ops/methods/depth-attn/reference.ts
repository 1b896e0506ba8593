import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { plus } from '../../shared/reference/algebra.js';
import { chunks, count, dot, matrixRows, type Row, softmax, weightedMean } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

export function reference({ Q, K, V, running }: Inputs<Tensor>, { block, epsilon }: Values): Tensor {
  const [batch, tokens, , width] = V.dims;
  const data = count(batch * tokens).flatMap((index) => {
    const [b, t] = [Math.floor(index / tokens), index % tokens];
    const rowsOf = (x: typeof K): Row[] => matrixRows(x, b, t);
    const [keys, values] = [K, V].map((x) => {
      const [embedding, ...layers] = rowsOf(x);
      const runs = chunks(layers, block);
      return [embedding, ...runs.map((run) => run.reduce(plus)), ...(running ? rowsOf(running) : [])];
    });
    return rowsOf(Q).flatMap((query) => {
      const logits = keys.map((key) => dot(query, key) / Math.sqrt(dot(key, key) / key.length + epsilon));
      return weightedMean(values, softmax(logits));
    });
  });
  return { type: 'float64', dims: [batch, tokens, Q.dims[2], width], data };
}
