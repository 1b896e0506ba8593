import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { count, dot, matrixRows, norm, Problem, type Row } from '../../shared/reference/attention.js';
import { attendByFeatures } from '../../shared/reference/features.js';
import { gaussianDirections } from '../../shared/reference/hashing.js';
import { leastLength, type Values } from './attributes.js';
import { gaussLaguerre } from './laguerre.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const { nodes, features, anchors, epsilon, delta, seed } = values;
  const problem = new Problem(inputs, values);
  const channels = inputs.Q.dims[3];
  const drawn = gaussianDirections(channels, anchors + nodes * features, seed);
  const vectors = inputs.anchor_vectors ? matrixRows(inputs.anchor_vectors) : drawn.slice(0, anchors);
  const { frequencies: given } = inputs;
  const frequencies = count(problem.heads).map((h) =>
    given ? matrixRows(given, Math.floor((h * given.dims[0]) / problem.heads)) : drawn.slice(anchors),
  );
  const rule = gaussLaguerre(nodes);

  const psi = (row: Row, head: number): Row => {
    const length = Math.max(norm(row), leastLength);
    const u = row.map((x) => x / length);
    const polynomial = anchors
      ? vectors.map((a) => dot(u, a) ** 2 / Math.sqrt(anchors))
      : u.flatMap((x) => u.map((y) => x * y));
    const exponential = frequencies[head].map((omega, index) => {
      const { point, weight } = rule[Math.floor(index / features)];
      const [s, w] = [point / (2 + epsilon), weight / (2 + epsilon)];
      return Math.sqrt(w / features) * Math.exp(Math.sqrt(2 * s) * dot(omega, u) - s);
    });
    return polynomial.flatMap((a) => exponential.map((e) => a * e));
  };
  const width = (anchors || channels ** 2) * nodes * features;
  return attendByFeatures(problem, { query: psi, key: psi, divisor: (total) => total + delta, width });
}
