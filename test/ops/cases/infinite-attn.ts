import { drawPlain } from './shared.js';
import { plainEdges, varyQueries } from './threshold-attn.js';

export const typical = {};

/** Queries around zero have a mean that is mostly rounding, so the linear form wants them off centre. */
export const shifted = (x, by = 0.5) => ({ ...x, data: x.data.map((value) => Math.fround(value + by)) });

export const draw = drawPlain((random, call, sizes) => {
  varyQueries(random, call, sizes);
  call.inputs.Q = shifted(call.inputs.Q);
  Object.assign(call.attributes, {
    mode: random.pick(['pure', 'linear']),
    gain: random.pick([0.7, 1]),
    self_attention: random.pick([1, 1, 0]),
  });
  if (random.uniform() < 0.4) call.inputs.head_gains = random.floats([sizes.heads]);
});

export const named = { ...plainEdges({ mode: 'pure' }), ...plainEdges({ mode: 'linear' }) };
