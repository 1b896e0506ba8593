import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { at, count, dot, matrixRows, Problem, type Row, sum } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const times = (row: Row, by: Row[]): Row => by[0].map((_, c) => sum(row.map((x, r) => x * by[r][c])));
  const hidden = (token: number): Row => {
    const { window: side, frequencies } = values;
    const x = [token % side, Math.floor(token / side)].map((cell) => (2 * cell + 1) / side - 1);
    const waves = count(frequencies).flatMap((l) => [Math.sin, Math.cos].flatMap((f) => x.map((t) => f(2 ** l * t))));
    return times([...x, ...waves], matrixRows(inputs.hidden_weight!)).map((y, c) =>
      Math.max(y + at(inputs.hidden_bias!, c), 0),
    );
  };
  const factors = (side: string, h: number): Row[] | undefined => {
    const [given, weight] = [inputs[`${side}_factors`], inputs[`${side}_weight`]];
    return weight
      ? count(values.window ** 2).map((t) => times(hidden(t), matrixRows(weight, h)))
      : given && matrixRows(given, h);
  };
  return problem.output((b, h) => {
    const [keys, [left, right]] = [problem.rows('K', b, h), [factors('query', h), factors('key', h)]];
    return problem.rows('Q', b, h).map((query, i) => {
      const logits = keys.map((key, j) => {
        const position = left ? dot(left[i], right![j]) / Math.sqrt(left[i].length) : 0;
        return problem.logit(problem.capped(problem.scale * dot(query, key) + position), b, h, i, j);
      });
      return problem.mix(logits, problem.rows('V', b, h));
    });
  });
}
