import { seeded } from '../../support/random.js';
import { asHalf } from './shared.js';

export function sources(random, { batch = 2, tokens = 5, count = 7, width = 12, layers = 1 } = {}) {
  const K = random.floats([batch, tokens, count, width]);
  return { Q: random.floats([1, 1, layers, width], 0.5), K, V: K };
}

export function draw(seed) {
  const random = seeded(seed);
  const [batch, tokens, width] = [random.pick([1, 3]), random.pick([1, 17]), random.pick([1, 8, 33])];
  const inputs = sources(random, { batch, tokens, width, count: random.integer(1, 11), layers: random.pick([1, 3]) });
  inputs.running = random.pick([undefined, random.floats([batch, tokens, 1, width])]);
  return { inputs: seed % 4 === 1 ? asHalf(inputs) : inputs, attributes: { block: random.pick([1, 2, 3, 20]) } };
}

export const named = {
  'no tokens': (random) => ({ inputs: sources(random, { tokens: 0 }), attributes: { block: 2 } }),
  'sources of zeros': (random) => ({ inputs: { ...sources(random), K: random.floats([2, 5, 7, 12], 0) } }),
};
