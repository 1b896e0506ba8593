// The recurrence, a token at a time.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { at, count, dot, Problem, type Row } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

export function recurrent(inputs: Inputs<Tensor>, { reverse }: Values): Outputs<Tensor> {
  const problem = new Problem(inputs, {});
  const { batch, heads, queries, keys } = problem;
  const [channels, valueChannels] = [inputs.K.dims[3], inputs.V.dims[3]];
  const positions = count(Math.max(queries, keys)).map((back) => keys - 1 - back);
  if (!reverse) positions.reverse();

  const states: number[][] = [];
  const O = problem.output((b, h) => {
    const [Q, K, V] = ['Q', 'K', 'V'].map((name) => problem.rows(name, b, h));
    const decays = (name: string, t: number, width: number): Row =>
      count(width).map((c) => (inputs[name] ? Math.exp(at(inputs[name], b, problem.headOf(name, h), t, c)) : 1));
    let columns = count(valueChannels).map((y) =>
      count(channels).map((x) => (inputs.past_state ? at(inputs.past_state, b, h, x, y) : 0)),
    );
    const outputs: Row[] = [];
    for (const t of positions) {
      if (t >= 0 && problem.allows(b, h, 0, t)) {
        const [lambda, gamma] = [decays('key_log_decay', t, channels), decays('value_log_decay', t, valueChannels)];
        columns = columns.map((column, y) => column.map((s, x) => lambda[x] * s * gamma[y] + K[t][x] * V[t][y]));
      }
      const i = t + queries - keys;
      if (i >= 0) outputs[i] = columns.map((column) => dot(Q[i], column));
    }
    states.push(count(channels).flatMap((x) => columns.map((column) => column[x])));
    return outputs;
  });
  return { O, present_state: { type: 'float64', dims: [batch, heads, channels, valueChannels], data: states.flat() } };
}
