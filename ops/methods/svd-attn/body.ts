import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { factorise, liveMean, moment, solve, squares } from '../../shared/body/algebra.js';
import { attendToLandmarks, capped, exactAttention, scaled } from '../../shared/body/attention.js';
import { approximateLive, type Live } from '../../shared/body/padding.js';
import { clipped, exactOutput, sample } from '../../shared/body/probes.js';
import { groupLike, transposed, ungroup } from '../../shared/body/rows.js';
import { budget, leastRidge, probeCount, ridge, type Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  return approximateLive(inputs, values, budget(values), (live) => {
    const [K, V, H] = [inputs.K, inputs.V, inputs.H ?? inputs.K].map((x) => live.keys.where(x, 0));
    const tokens = { Q: inputs.Q, K, V };
    if (values.mode === 'tokens') return overTokens(tokens, H, values);
    const narrow = (): Value => clipped(corrected(overChannels(tokens, live, values), tokens, live, values), V, live);
    return K.builder.branch(K.dim(3).greater(values.rank), narrow, () => exactAttention(inputs, values));
  });
}

function overTokens({ Q, K, V }: Inputs<Value>, H: Value, values: Values): Value {
  const { directions } = factorise(moment(H), values.rank);
  const [keys, pseudoValues] = [K, V].map((x) => directions.matmul(moment(H, x)));
  const sizes = Q.builder.scalar(1).reshape([1, 1, 1, 1]);
  return attendToLandmarks(Q, { keys, values: pseudoValues, sizes }, values);
}

function overChannels({ Q, K, V }: Inputs<Value>, live: Live, values: Values): Value {
  const queries = groupLike(scaled(Q, values), K);
  const liveQueries = groupLike(live.queries.expand([1, Q.dim(1), 1, 1]), K);
  const [meanQuery, meanKey] = [liveMean(queries, liveQueries), liveMean(K, live.keys)];
  const [q, k] = [queries.sub(meanQuery), live.keys.where(K.sub(meanKey), 0)];
  const { directions, loadings } = factorise(moment(k), values.rank, moment(liveQueries.where(q, 0)));

  const dots = (a: Value, b: Value): Value => a.matmul(transposed(b));
  const products = dots(dots(q, loadings), dots(k, directions)).add(dots(meanQuery, k));
  const scores = values.softcap ? capped(products.add(dots(queries, meanKey)), values) : products;
  const weights = scores.add(transposed(live.keys).where(0, -Infinity)).softmax();
  return ungroup(weights.matmul(V), Q);
}

function corrected(output: Value, { Q, K, V }: Inputs<Value>, live: Live, values: Values): Value {
  const probes = sample(Q, live, probeCount);
  const misses = exactOutput(probes, K, V, live, values).sub(sample(output, live, probeCount));
  const mean = liveMean(probes, Q.builder.scalar(1, 'bool').expand([1, 1, probeCount, 1]));
  const centred = probes.sub(mean);
  // A row sum can exceed the trace, by a factor of at most (1 + √channels) / 2.
  const slopes = solve(
    moment(centred),
    squares(centred).mul(ridge).add(leastRidge),
    moment(centred, misses),
    20 / ridge,
  );
  return output.add(Q.sub(mean).matmul(slopes));
}
