import { withTables } from './bucket-sums.js';
import { drawPlain, plainEdges, varyQueries } from './shared.js';

export const typical = { hashes: 4, bits: 4 };

export const draw = drawPlain((random, call, sizes) => {
  varyQueries(random, call, sizes);
  const [mode, hashes, bits] = [
    random.pick(['sampled', 'sampled', 'expectation']),
    random.pick([1, 5]),
    random.pick([0, 2, 4]),
  ];
  Object.assign(call.attributes, { mode, hashes, bits, causal: random.pick([0, 1]), seed: random.integer(0, 9) });
  if (mode === 'expectation') return;
  if (bits && random.uniform() < 0.4) call.inputs.projection = random.floats([hashes * bits, sizes.channels]);
  if (call.attributes.causal && random.uniform() < 0.6) Object.assign(call, withTables(random, call, hashes));
});

export const named = {
  ...plainEdges(typical),
  ...plainEdges({ mode: 'expectation', causal: 1, bits: 3 }),
};
