import { drawCase, qkv } from './shared.js';

export const typical = {};
export const settings = [{}];

export const draw = (seed) =>
  drawCase(seed, (random, { inputs }, { heads, queries, keys }) => {
    const rank = random.pick([1, 5, 18]);
    inputs.query_factors = random.floats([heads, queries, rank]);
    inputs.key_factors = random.floats([heads, keys, rank]);
  });

export const networkWeights = (random, heads, frequencies, hidden, rank) => ({
  hidden_weight: random.floats([2 + 4 * frequencies, hidden], 0.3),
  hidden_bias: random.floats([hidden]),
  query_weight: random.floats([heads, hidden, rank], 0.3),
  key_weight: random.floats([heads, hidden, rank], 0.3),
});

export const named = Object.fromEntries(
  [
    [7, 10],
    [1, 0],
  ].map(([window, frequencies]) => [
    `the network on a window of ${window} with ${frequencies} frequencies`,
    (random) => ({
      inputs: {
        ...qkv(random, { batch: 2, heads: 3, queries: window ** 2 }),
        ...networkWeights(random, 3, frequencies, 12, 5),
      },
      attributes: { window, frequencies },
    }),
  ]),
);
