import type { Tensor } from '../../../builder/onnx/tensor.js';
import { type Inputs, type Outputs, outputsOf } from '../../core/definition.js';
import * as bucketSums from '../../inner/bucket-sums/reference.js';
import { count, dot, matrixRows, norm, Problem, type Row } from '../../shared/reference/attention.js';
import { gaussianDirections, signCode } from '../../shared/reference/hashing.js';
import { weightedSums } from '../../shared/reference/weights.js';
import { shortest, type Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const { O, ...state } = values.mode === 'sampled' ? sampledSums(inputs, values) : { O: expectedSums(inputs, values) };
  const sums = new Problem({ ...inputs, Q: O }, values);
  const normalised = (row: Row): Row => row.map((x) => x / Math.max(norm(row), shortest));
  return { O: sums.output((b, h) => sums.rows('Q', b, h).map(normalised)), ...state };
}

function sampledSums(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const [{ projection, past_tables }, { bits, seed }, channels] = [inputs, values, inputs.Q.dims[3]];
  const directions = projection ? matrixRows(projection) : gaussianDirections(channels, values.hashes * bits, seed);
  const hashes = count(bits ? directions.length / bits : values.hashes);
  const codesOf = (row: Row): Row =>
    hashes.map((t) => signCode(directions.slice(t * bits, (t + 1) * bits).map((direction) => dot(row, direction))));
  const [Q, K] = [inputs.Q, inputs.K].map(({ dims, data }): Tensor => {
    const rows = count(dims[0] * dims[1] * dims[2]).map((n) => count(channels).map((c) => data[n * channels + c]));
    return { type: 'float64', dims: [...dims.slice(0, 3), hashes.length], data: rows.flatMap(codesOf) };
  });
  return outputsOf((past_tables ? bucketSums.referenceWithState : bucketSums.reference)({ ...inputs, Q, K }, values));
}

function expectedSums(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const angle = (q: Row, k: Row): number => Math.acos(Math.max(-1, Math.min(dot(q, k) / (norm(q) * norm(k) || 1), 1)));
  return problem.output((b, h) => {
    const [queries, keys] = ['Q', 'K'].map((name) => problem.rows(name, b, h));
    const weights = queries.map((q, i) =>
      keys.map((k, j) => (problem.allows(b, h, i, j) ? (1 - angle(q, k) / Math.PI) ** values.bits : 0)),
    );
    return weightedSums(problem, b, h, weights);
  });
}
