import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { liveMean, moment, pseudoInverse, solve, squares } from '../../shared/body/algebra.js';
import { kMeans, means, oneHot, secondMoment } from '../../shared/body/clustering.js';
import { blockCount } from '../../shared/body/indices.js';
import { attendNearGroups, type LiveTokens } from '../../shared/body/near-field.js';
import { approximateLive, countTrue, ranks } from '../../shared/body/padding.js';
import { clipped, exactOutput, logitsOf, sample } from '../../shared/body/probes.js';
import { mixValues, transposed } from '../../shared/body/rows.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import {
  gridOf,
  leastDenominator,
  leastRidge,
  probesPerLandmark,
  ridgeForNoise,
  rounds,
  type Values,
} from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  return approximateLive(inputs, values, values.landmarks, (live) => {
    const { Q, K, V } = inputs;
    const mean = liveMean(V, live.keys);
    // V is centred, so every result is a difference from its mean.
    const tokens = { Q, K: live.keys.where(K, 0), V: live.keys.where(V.sub(mean), 0), live };
    const differences =
      values.mode === 'clusters' ? throughClusters(tokens, mean, values) : throughWindows(tokens, values);
    return clipped(differences.add(repeatHeads(mean, Q)), V, live);
  });
}

function throughClusters({ Q, K, V, live }: LiveTokens, mean: Value, values: Values): Value {
  const { centres, membership } = kMeans(K, live.keys, values.landmarks, rounds, secondMoment(Q, live.queries, K));
  const weigh = (queries: Value): Value => logitsOf(queries, centres, membership.sum(3), values).softmax();
  const meanValues = repeatHeads(means(membership, V), Q);

  const probeCount = probesPerLandmark * values.landmarks;
  const probes = sample(Q, live, probeCount);
  const weights = weigh(probes);
  const nearField = { ...values, sink: 0, threshold: 0 };
  const near = values.window ? attendNearGroups({ Q, K, V, live }, { centres, membership }, nearField) : undefined;
  const guesses = near ? sample(near, live, probeCount) : weights.matmul(meanValues);
  const misses = exactOutput(probes, K, V, live, values).sub(guesses);

  const noise = squares(misses.sub(misses.mean(2))).div(probeCount);
  const whole = noise.add(repeatHeads(squares(V).div(countTrue(live.keys, 2)), Q)).apply('Max', [1e-30]);
  const ridge = squares(noise.div(whole)).mul(ridgeForNoise).add(leastRidge);
  const correction = solve(moment(weights), ridge, moment(weights, misses), probeCount / leastRidge);
  if (!near) return weigh(Q).matmul(meanValues.add(correction));
  // A near field gives padded queries zeros, not the mean.
  return live.queries.where(near, repeatHeads(mean, Q).mul(-1)).add(weigh(Q).matmul(correction));
}

/** The membership of the live tokens in the windows. */
function windowsOf(live: Value, values: Values): Value {
  const { width: given, down, across } = gridOf(values);
  const total = countTrue(live, 2).apply('Max', [1]);
  const width = (given ? total.apply('Min', [given]) : total.apply('Sqrt').apply('Ceil')).cast('int64');
  const height = blockCount(total.cast('int64'), width);
  const rank = transposed(ranks(live)).cast('int64');
  const y = rank.div(width);
  const labels = y
    .mul(down)
    .div(height)
    .mul(across)
    .add(rank.sub(y.mul(width)).mul(across).div(width));
  return oneHot(labels, live.builder.ints([values.landmarks])).mul(transposed(live).cast('float32'));
}

function throughWindows({ Q, K, V, live }: LiveTokens, values: Values): Value {
  const [rows, columns] = [live.queries, live.keys].map((flags) => windowsOf(flags, values));
  const [queries, keys] = [means(rows, live.queries.where(Q, 0)), means(columns, K)];
  const landmarkLogits = (x: Value): Value => logitsOf(x, keys, columns.sum(3), values);

  const logits = logitsOf(queries, K, live.keys.cast('float32'), values);
  const exponentials = (x: Value): Value => x.sub(logits.max(3)).apply('Exp');
  const rowScales = rows.sum(3).div(exponentials(logits).sum(3));
  const inverse = pseudoInverse(exponentials(landmarkLogits(queries)).mul(rowScales), values.iterations);

  const weights = landmarkLogits(Q).softmax();
  const numerators = weights.matmul(inverse.matmul(mixValues(exponentials(logits), V).mul(rowScales)));
  const d = weights.matmul(inverse.matmul(rows.sum(3)));
  return numerators.mul(d.div(d.mul(d).apply('Max', [leastDenominator ** 2])));
}
