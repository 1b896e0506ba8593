import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { at, count, Problem, type Row } from '../../shared/reference/attention.js';
import {
  longest,
  nextLength,
  nextRecent,
  nextState,
  pastRows,
  recall,
  rotate,
} from '../../shared/reference/timeline.js';
import { defaultAlpha, reachOf, type Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, attributes: Values): Outputs<Tensor> {
  const { group_size, window, mode, scale } = attributes;
  const problem = new Problem(inputs, { scale });
  const attend = (query: Row, keys: Row[], rows: Row[]): Row =>
    problem.mix(
      keys.map((key) => problem.score(query, key)),
      rows,
    );

  const solve = (b: number, h: number) => {
    const [keys, values] = ['past_keys', 'past_values'].map((name) => recall(problem, name, b, h));
    const [coreKeys, coreValues] = ['past_core_keys', 'past_core_values'].map((name) =>
      pastRows(problem, name, b, h).slice(0, Math.floor(keys.length / group_size)),
    );
    const rotatedFrom = (first: number): Row[] => keys.slice(first).map((key, n) => rotate(problem, key, first + n));
    const [Q, K, V] = ['Q', 'K', 'V'].map((name) => problem.rows(name, b, h));
    const output = Q.map(() => count(inputs.V.dims[3]).fill(0));

    for (const j of problem.unmaskedKeys(b)) {
      const t = keys.length;
      keys.push(K[j]);
      values.push(V[j]);
      const query = rotate(problem, Q[j], t);
      if (mode === 'joint') {
        const g = Math.max(0, Math.floor((t + 1 - window) / group_size));
        const rows = [...coreValues.slice(0, g), ...values.slice(g * group_size)];
        output[j] = attend(query, [...coreKeys.slice(0, g), ...rotatedFrom(g * group_size)], rows);
      } else {
        const first = Math.max(0, t - window);
        const local = attend(query, rotatedFrom(first), values.slice(first));
        const global = coreKeys.length ? attend(query, coreKeys, coreValues) : local;
        const alpha = (c: number): number => (inputs.alpha ? at(inputs.alpha, h, c) : defaultAlpha);
        output[j] = local.map((x, c) => alpha(c) * global[c] + (1 - alpha(c)) * x);
      }

      if ((t + 1) % group_size) continue;
      const first = t + 1 - group_size;
      const [pooling, members] = mode === 'joint' ? [query, rotatedFrom(first)] : [Q[j], keys.slice(first)];
      const core = attend(pooling, members, members);
      coreKeys.push(mode === 'joint' ? core : rotate(problem, core, first + Math.floor(group_size / 2)));
      coreValues.push(attend(pooling, members, values.slice(first)));
    }
    return { output, keys, values, coreKeys, coreValues };
  };
  const heads = count(problem.batch).map((b) => count(problem.heads).map((h) => solve(b, h)));
  const O = problem.output((b, h) => heads[b][h].output);
  if (!inputs.past_length) return { O };

  const [reach, cores] = [reachOf(attributes), Math.floor(longest(problem) / group_size)];
  return {
    O,
    present_keys: nextRecent(problem, 'past_keys', reach, (b, h) => heads[b][h].keys),
    present_values: nextRecent(problem, 'past_values', reach, (b, h) => heads[b][h].values),
    present_core_keys: nextState(problem, 'past_core_keys', cores, (b, h) => heads[b][h].coreKeys),
    present_core_values: nextState(problem, 'past_core_values', cores, (b, h) => heads[b][h].coreValues),
    present_length: nextLength(problem),
  };
}
