import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { count, Problem, type Row, sum } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, { window, second_window, mode, scale }: Values): Tensor {
  const problem = new Problem(inputs, { scale });
  const triples = (x: Row): Row[] => count(Math.floor(x.length / 3)).map((t) => x.slice(3 * t, 3 * t + 3));
  const determinant = ([a, b, c]: Row, [d, e, f]: Row, [g, h, i]: Row): number =>
    a * e * i + b * f * g + c * d * h - c * e * g - b * d * i - a * f * h;
  const product = (q: Row, k: Row, k2: Row): number =>
    sum(
      mode === 'trilinear'
        ? q.map((x, c) => x * k[c] * k2[c])
        : triples(q).map((x, t) => determinant(x, triples(k)[t], triples(k2)[t])),
    );
  return problem.output((b, h) => {
    const [keys, values] = [problem.rows('K', b, h), problem.rows('V', b, h)];
    const second = (name: string, first: Row[]): Row[] =>
      inputs[name] ? problem.rows(name, b, h) : first.map((row) => row.map(() => 1));
    const [keys2, values2] = [second('K2', keys), second('V2', values)];
    return problem.rows('Q', b, h).map((query, i) => {
      const seen = (size: number): number[] =>
        count(size)
          .map((lag) => problem.position(b, i) - lag)
          .filter((j) => j >= 0 && problem.allows(b, h, i, j));
      const pairs = seen(window).flatMap((j) => seen(second_window).map((k) => [j, k]));
      return problem.mix(
        pairs.map(([j, k]) => problem.scale * product(query, keys[j], keys2[k])),
        pairs.map(([j, k]) => values[j].map((x, c) => x * values2[k][c])),
      );
    });
  });
}
