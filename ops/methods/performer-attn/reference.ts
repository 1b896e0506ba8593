import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { at, count, dot, largest, matrixRows, Problem, type Row, sum } from '../../shared/reference/attention.js';
import { attendByFeatures } from '../../shared/reference/features.js';
import { lowestShift, reluOffset, type Values } from './attributes.js';
import { seededPhases, seededProjection } from './draws.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const { mode, features, seed } = values;
  const { past_state, past_shift } = inputs;
  const problem = new Problem(inputs, values);
  const W = matrixRows(inputs.projection ?? seededProjection(features, seed));
  const phases = (inputs.phases ?? seededPhases(features, seed)).data;
  const root = Math.sqrt(Math.abs(problem.scale));

  // Without the constant factors, which cancel.
  const phi = (row: Row, factor: number): Row => {
    const x = row.map((element) => element * factor);
    const [projected, halfSquare] = [features ? W.map((w) => dot(x, w)) : x, dot(x, x) / 2];
    if (mode === 'relu') return projected.map((y) => Math.max(y, 0) + reluOffset);
    return projected.map((y, f) =>
      mode === 'cosine' ? Math.exp(halfSquare) * Math.cos(y + phases[f]) : Math.exp(y - halfSquare),
    );
  };

  const shifts: number[] = [];
  const units = (b: number, h: number): [number, number] => {
    const past = at(past_shift!, b, h, 0, 0);
    const [, heads, rows, columns] = past_state!.dims;
    const isEmpty = count(rows * columns).every((n) => !past_state!.data[(b * heads + h) * rows * columns + n]);
    const keys = problem.rows('K', b, h).filter((_, j) => problem.allows(b, h, problem.queries - 1, j));
    const sizes = keys.map((k) => (mode === 'cosine' ? (root ** 2 * dot(k, k)) / 2 : Math.log(sum(phi(k, root)))));
    const present = largest([isEmpty ? lowestShift : past, ...sizes]);
    shifts.push(present);
    return [Math.exp(past), Math.exp(present) || 1];
  };
  const isShifted = past_shift && mode !== 'relu';

  const outputs = attendByFeatures(problem, {
    query: (row) => phi(row, problem.scale / root),
    key: (row) => phi(row, root),
    divisor: (total) => total || 1,
    width: features || inputs.Q.dims[3],
    units: isShifted ? units : undefined,
  });
  if (!past_shift) return outputs;
  return { ...outputs, present_shift: isShifted ? { ...past_shift, type: 'float64', data: shifts } : past_shift };
}
