// Weights, and a forward pass on plain arrays of rows that shares nothing with the builder.
import { seeded } from '../support/random.js';

/** Makes up each weight when it is first asked for. */
export function randomWeights(seed = 1) {
  const [random, made] = [seeded(seed), new Map()];
  const weights = (name, dims) => {
    if (!made.has(name)) made.set(name, random.floats(dims, 0.3));
    return made.get(name);
  };
  return Object.assign(weights, { made });
}

export const rowsOf = (data, width) =>
  Array.from({ length: data.length / width }, (_, row) => data.slice(row * width, (row + 1) * width));
export const dot = (a, b) => a.reduce((total, x, at) => total + x * b[at], 0);
export const plus = (x, y) => x.map((row, t) => row.map((value, c) => value + y[t][c]));

export function softmax(row) {
  const exps = row.map((x) => Math.exp(x - Math.max(...row)));
  return exps.map((x) => x / exps.reduce((a, b) => a + b));
}

export function attend(q, k, v) {
  return q.map((query) => {
    const weights = softmax(k.map((key) => dot(query, key) / Math.sqrt(query.length)));
    return v[0].map((_, c) =>
      dot(
        weights,
        v.map((row) => row[c]),
      ),
    );
  });
}

/** By the series of erf, which is enough for the small values here. */
function gelu(x) {
  let [term, sum] = [x, x];
  for (let n = 1; n < 200; n++) sum += term *= (x * x) / (2 * n + 1);
  return x * (0.5 + (sum * Math.exp((-x * x) / 2)) / Math.sqrt(2 * Math.PI));
}

export function plainLayers({ made }) {
  const linear = (name, x) => {
    const { dims, data } = made.get(`${name}.weight`);
    return x.map((row) =>
      rowsOf(data, dims[1]).map((line, out) => dot(row, line) + (made.get(`${name}.bias`)?.data[out] ?? 0)),
    );
  };
  const norm = (name, x) =>
    x.map((row) => {
      const centred = row.map((value) => value - row.reduce((a, b) => a + b) / row.length);
      const deviation = Math.sqrt(dot(centred, centred) / row.length + 1e-5);
      return centred.map(
        (value, c) => (value / deviation) * made.get(`${name}.weight`).data[c] + made.get(`${name}.bias`).data[c],
      );
    });
  const feedForward = (name, x) =>
    linear(
      `${name}.down`,
      linear(`${name}.up`, x).map((row) => row.map(gelu)),
    );
  const selfAttention = (name, x, heads) => {
    const size = x[0].length / heads;
    const parts = ['query', 'key', 'value'].map((part) => linear(`${name}.${part}`, x));
    const mixed = Array.from({ length: heads }, (_, h) =>
      attend(...parts.map((rows) => rows.map((row) => rowsOf(row, size)[h]))),
    );
    return linear(
      `${name}.output`,
      x.map((_, t) => mixed.flatMap((head) => head[t])),
    );
  };
  return { linear, norm, feedForward, selfAttention };
}
