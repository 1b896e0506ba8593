import { drawPlain, plainEdges, qkv, varyQueries, withHoles } from './shared.js';

export const typical = {};

/** Adds what the call's predictor has learned. */
export function withPredictor(random, call) {
  const [{ predictor }, [, heads, , channels]] = [call.attributes, call.inputs.K.dims];
  if (predictor === 'none') return call;
  const projection = random.floats([heads, 4, channels], channels ** -0.5);
  const centroids = predictor === 'cluster' ? random.floats([heads, 6, 4]) : undefined;
  return { ...call, inputs: { ...call.inputs, projection, centroids } };
}

export const draw = drawPlain((random, call, sizes) => {
  varyQueries(random, call, sizes);
  const predictor = random.pick(['none', 'distance', 'quantize', 'cluster']);
  Object.assign(call.attributes, {
    predictor,
    alpha: random.pick([1.5, 1.5, 2, 1.25]),
    causal: predictor === 'quantize' ? 0 : random.pick([0, 1]),
    window: random.pick([0, 3, 8]),
    globals: random.pick([0, 2]),
    radius: random.pick([1, 2]),
    bins: random.pick([3, 12]),
    nearest: random.pick([1, 2]),
    self_attention: random.pick([1, 1, 0]),
  });
  Object.assign(call, withPredictor(random, call));
});

const holes = (predictor) => (random) => {
  const mask = withHoles(random, 2, 70, 0.6);
  const inputs = { ...qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: 70 }), mask };
  return withPredictor(random, { inputs, attributes: { predictor, radius: 1, bins: 9, window: 5, globals: 1 } });
};

export const named = {
  'holes, by distance': holes('distance'),
  'holes, by bins': holes('quantize'),
  'holes, by clusters': holes('cluster'),
  ...plainEdges({ predictor: 'distance', causal: 1 }, withPredictor),
  ...plainEdges({ predictor: 'quantize' }, withPredictor),
  ...plainEdges({ predictor: 'cluster' }, withPredictor),
};
