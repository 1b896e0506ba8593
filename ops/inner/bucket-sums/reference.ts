import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { at, count, Problem, type Row, sum } from '../../shared/reference/attention.js';
import { weightedSums } from '../../shared/reference/weights.js';
import type { Values } from './attributes.js';

const isBucket = (code: number, bits: number): boolean => Number.isInteger(code) && code >= 0 && code < 2 ** bits;

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const collisions = (a: Row, b: Row): number => a.filter((x, t) => x === b[t] && isBucket(x, values.bits)).length;
  return problem.output((b, h) => {
    const [queries, keys] = ['Q', 'K'].map((name) => problem.rows(name, b, h));
    const weights = queries.map((q, i) => keys.map((k, j) => (problem.allows(b, h, i, j) ? collisions(q, k) : 0)));
    const sums = weightedSums(problem, b, h, weights);
    if (!inputs.past_tables) return sums;
    const past = problem.rows('past_tables', b, h);
    const rowsFor = (q: Row): Row[] =>
      q.flatMap((code, t) => (isBucket(code, values.bits) ? [past[t * 2 ** values.bits + code]] : []));
    return sums.map((row, i) => row.map((x, c) => x + sum(rowsFor(queries[i]).map((earlier) => earlier[c]))));
  });
}

export function referenceWithState(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const { K, V, mask, past_tables } = inputs;
  const [{ dims }, data] = [past_tables!, Array.from(past_tables!.data)];
  const [batch, heads, rows, channels] = dims;
  for (const plane of count(batch * heads)) {
    const [b, h] = [Math.floor(plane / heads), plane % heads];
    for (const j of count(K.dims[2]).filter((key) => !mask || at(mask, b, 0, 0, key))) {
      for (const t of count(K.dims[3]).filter((hash) => isBucket(at(K, b, h, j, hash), values.bits))) {
        const row = plane * rows + t * 2 ** values.bits + at(K, b, h, j, t);
        for (const c of count(channels)) data[row * channels + c] += at(V, b, h, j, c);
      }
    }
  }
  return { O: reference(inputs, values), present_tables: { type: 'float64', dims, data } };
}
