import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { hasRows, softmaxOfRows } from '../../shared/body/empty.js';
import { type FeatureSums, featureSums } from '../../shared/body/features.js';
import { keyPadding } from '../../shared/body/padding.js';
import { squaredNorms, transposed } from '../../shared/body/rows.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import { lowestShift, reluOffset, type Values } from './attributes.js';
import { seededPhases, seededProjection } from './draws.js';

interface Features {
  Q: Value;
  K: Value;
  /** The logarithm of a factor that was taken out of each key's features. A query's would cancel. */
  logSizes?: Value;
}

const largest = (x: Value, axis: number): Value =>
  x.builder.branch(
    hasRows(x),
    () => x.max(axis),
    () => x.sum(axis),
  );

function featuresOf(inputs: Inputs<Value>, { mode, features, seed, scale }: Values): Features {
  const b = inputs.Q.builder;
  const channels = inputs.Q.dim(3);
  const size = scale ? b.scalar(Math.abs(scale)) : b.scalar(1).div(channels.cast('float32').apply('Sqrt'));
  const W = features
    ? (inputs.projection ?? b.constant(seededProjection(features, seed)).slice(1, 0, channels))
    : undefined;
  const project = (x: Value, factor: Value): Value => (W ? x.matmul(W.transpose(1, 0).mul(factor)) : x.mul(factor));
  const root = size.apply('Sqrt');
  const [q, k] = [project(inputs.Q, scale < 0 ? root.apply('Neg') : root), project(inputs.K, root)];
  const both = (map: (x: Value) => Value): Features => ({ Q: map(q), K: map(k) });
  if (mode === 'relu') return both((x) => x.apply('Relu').add(reluOffset));

  const halfSquares = squaredNorms(inputs.K).mul(size.div(2));
  if (mode === 'cosine') {
    const phases = inputs.phases ?? b.constant(seededPhases(features, seed));
    return { ...both((x) => x.add(phases).apply('Cos')), logSizes: halfSquares };
  }
  // A Softmax shifts and exponentiates in one pass. Its largest element tells what it divided by.
  const { Q, K } = both(softmaxOfRows);
  return { Q, K, logSizes: largest(k, 3).sub(largest(K, 3).apply('Log')).sub(halfSquares) };
}

/** Over the last 2²⁰ tokens, by doubling. Any shift gives the same quotient, so it need not reach further. */
function runningMax(x: Value): Value {
  for (let reach = 1; reach < 2 ** 20; reach *= 2) {
    x = x.apply('Max', [x.builder.concat([x.slice(2, 0, reach), x.slice(2, 0, -reach)], 2)]);
  }
  return x;
}

export function body(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const { V, mask, past_state, past_shift } = inputs;
  const { Q, K, logSizes } = featuresOf(inputs, values);
  const b = Q.builder;
  const finish = ({ values: sums, totals, state }: FeatureSums, shift?: Value): Outputs<Value> => ({
    O: sums.div(totals.equal(0).where(1, totals)),
    ...(past_state && { present_state: state, present_shift: shift! }),
  });
  if (!logSizes) return finish(featureSums({ Q, K, V, mask, past_state }, values.causal), past_shift);

  // Keys are measured against the largest so far, and the state decays whenever that grows.
  const perState = (x: Value): Value => (past_state ? repeatHeads(x, Q) : x);
  const live = mask ? transposed(keyPadding(mask, K)).where(logSizes, lowestShift) : logSizes;
  const sizes = past_shift ? perState(live).expand(past_shift.shape()) : live;
  const start =
    past_state?.apply('Abs').sum(2, 3).equal(0).where(lowestShift, past_shift!) ??
    b.scalar(lowestShift).expand([sizes.dim(0), sizes.dim(1), 1, 1]);
  const history = b.concat([start, sizes], 2);
  if (!values.causal) return finish(featureSums({ Q, K, V, mask }, 0, sizes.sub(largest(history, 2)).apply('Exp')));

  const shifts = runningMax(history);
  const [before, after] = [shifts.slice(2, 0, -1), shifts.slice(2, 1)];
  const operands = { Q, K, V: perState(V), mask, past_state, key_log_decay: before.sub(after) };
  return finish(featureSums(operands, 1, sizes.sub(after).apply('Exp')), shifts.slice(2, -1));
}
