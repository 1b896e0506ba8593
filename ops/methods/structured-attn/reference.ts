import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { at, count, dot, Problem, type Row, sum } from '../../shared/reference/attention.js';
import { normEpsilon, ranksOf, type Values } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const { left_factor: L, right_factor: R } = inputs as Record<string, Tensor>;
  // The bilinear forms read the same tokens in every head.
  const [batch, , queries, width] = inputs.Q.dims;
  const heads = L?.dims[0] ?? inputs.Q.dims[1];
  const Q = { ...inputs.Q, dims: [batch, heads, queries, width] };
  const problem = new Problem({ ...inputs, Q }, values);
  const ranks = ranksOf(values);
  const starts = ranks.map((_, level) => sum(ranks.slice(0, level)));

  const normed = (x: Row): Row => {
    if (!values.normalize) return x;
    const centred = x.map((y) => y - sum(x) / x.length);
    return centred.map((y) => y / Math.sqrt(dot(centred, centred) / x.length + normEpsilon));
  };
  const meanProduct = (x: Row, y: Row): number => (values.gain * dot(normed(x), normed(y))) / x.length;

  // Eq. 9
  const byLevels = (q: Row, k: Row, i: number, j: number): number => {
    const blockOf = (position: number, level: number): number => Math.floor((position * 2 ** level) / values.length);
    const shared = count(ranks.length).filter((level) => !level || blockOf(i, level) === blockOf(j, level));
    const products = shared.map((level) =>
      sum(count(ranks[level]).map((c) => q[starts[level] + c] * k[starts[level] + c])),
    );
    return values.averaged
      ? sum(products.map((x, level) => x / ranks[level])) / shared.length
      : problem.scale * sum(products);
  };
  // Eq. 12 to 14
  const project = (x: Row, factor: Tensor, h: number, level: number): Row => {
    const size = width / 2 ** level;
    return count(2 ** level).flatMap((group) =>
      count(ranks[level]).map((r) =>
        sum(count(size).map((c) => x[group * size + c] * at(factor, h, group * size + c, starts[level] + r))),
      ),
    );
  };
  // Eq. 35
  const train = (x: Row, h: number): Row => {
    const [, b, a, c, s] = L.dims;
    const d = width / c;
    const z = (γ: number, β: number, σ: number): number =>
      sum(count(d).map((δ) => at(R, h, γ, δ, β, σ) * x[γ * d + δ]));
    return count(a).flatMap((α) =>
      count(b).map((β) => sum(count(c).flatMap((γ) => count(s).map((σ) => at(L, h, β, α, γ, σ) * z(γ, β, σ))))),
    );
  };

  return problem.output((b, h) => {
    const sides = (x: Row, factor: Tensor): Row[] => {
      if (values.mode === 'mlr') return ranks.map((_, level) => project(x, factor, h, level));
      return [values.mode === 'btt' && factor === R ? train(x, h) : x];
    };
    const keys = problem.rows('K', b, h).map((key) => sides(key, R));
    const rows = problem.rows('V', b, h);
    return count(queries).map((i) => {
      const query = sides(
        count(width).map((c) => at(inputs.Q, b, h, i, c)),
        L,
      );
      const logits = keys.map((key, j) => {
        if (!problem.allows(b, h, i, j)) return -Infinity;
        if (values.mode === 'levels') return byLevels(query[0], key[0], problem.position(b, i), j);
        return sum(query.map((part, level) => meanProduct(part, key[level])));
      });
      return problem.mix(logits, rows);
    });
  });
}
