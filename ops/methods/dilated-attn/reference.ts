import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { count, Problem, type Row } from '../../shared/reference/attention.js';
import {
  longest,
  nextLength,
  nextRecent,
  nextState,
  pastRows,
  recall,
  rotate,
} from '../../shared/reference/timeline.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, { dilation, window, sink, scale }: Values): Outputs<Tensor> {
  const problem = new Problem(inputs, { scale });
  const isFar = (position: number): boolean => position < sink || (position + 1) % dilation === 0;
  const [width, valueWidth] = [inputs.K.dims[3], inputs.V.dims[3]];

  const solve = (b: number, h: number) => {
    const [keys, values] = ['keys', 'values'].map((name) => {
      const [tokens, far] = [recall(problem, `past_${name}`, b, h), pastRows(problem, `past_far_${name}`, b, h)];
      count(tokens.length)
        .filter(isFar)
        .forEach((position, row) => (tokens[position] = far[row]));
      return tokens;
    });
    const [Q, K, V] = ['Q', 'K', 'V'].map((name) => problem.rows(name, b, h));
    const logGates = inputs.log_gates && problem.rows('log_gates', b, h);
    let [state = count(width + valueWidth).fill(0)] = pastRows(problem, 'past_scan', b, h);
    const output = Q.map(() => count(valueWidth).fill(0));

    for (const j of problem.unmaskedKeys(b)) {
      let token = [...K[j], ...V[j]];
      if (logGates) {
        const gate = (c: number): number => Math.exp(logGates[j][c % logGates[j].length]);
        state = token = token.map((x, c) => gate(c) * state[c] + (1 - gate(c)) * x);
      }
      const t = keys.length;
      keys.push(rotate(problem, token.slice(0, width), t));
      values.push(token.slice(width));

      const i = j - (problem.keys - problem.queries);
      if (i < 0) continue;
      const [query, seen] = [rotate(problem, Q[i], t), count(t + 1).filter((p) => isFar(p) || t - p <= window)];
      output[i] = problem.mix(
        seen.map((p) => problem.score(query, keys[p])),
        seen.map((p) => values[p]),
      );
    }
    return { output, keys, values, state };
  };
  const heads = count(problem.batch).map((b) => count(problem.heads).map((h) => solve(b, h)));
  const O = problem.output((b, h) => heads[b][h].output);
  if (!inputs.past_length) return { O };

  const farRows = count(longest(problem)).filter(isFar).length;
  const far = (tokens: Row[]): Row[] => tokens.filter((_, position) => isFar(position));
  return {
    O,
    present_keys: nextRecent(problem, 'past_keys', window, (b, h) => heads[b][h].keys),
    present_values: nextRecent(problem, 'past_values', window, (b, h) => heads[b][h].values),
    present_far_keys: nextState(problem, 'past_far_keys', farRows, (b, h) => far(heads[b][h].keys)),
    present_far_values: nextState(problem, 'past_far_values', farRows, (b, h) => far(heads[b][h].values)),
    present_scan: nextState(problem, 'past_scan', 1, (b, h) => [heads[b][h].state]),
    present_length: nextLength(problem),
  };
}
