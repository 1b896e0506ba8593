import { shifted } from '../../support/tensors.js';
import { drawPlain, plainEdges, varyQueries } from './shared.js';

export const typical = {};

export const draw = drawPlain((random, call, sizes) => {
  varyQueries(random, call, sizes);
  // Queries around zero have a mean that is mostly rounding, so the linear form wants them off centre.
  call.inputs.Q = shifted(call.inputs.Q, 0.5);
  Object.assign(call.attributes, {
    mode: random.pick(['pure', 'linear']),
    gain: random.pick([0.7, 1]),
    self_attention: random.pick([1, 1, 0]),
  });
  if (random.uniform() < 0.4) call.inputs.head_gains = random.floats([sizes.heads]);
});

export const named = { ...plainEdges({ mode: 'pure' }), ...plainEdges({ mode: 'linear' }) };
