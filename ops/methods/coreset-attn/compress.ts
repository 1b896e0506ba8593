// Randomly pivoted Cholesky in all bins at once. Tensors are `[batch, key heads, bins, rows, columns]`.
//
// The kernel h(x, y) = exp(xᵀMy + μ·x + μ·y) can overflow. So it is split into the Gaussian kernel of the metric M, which
// is factorised, and a scale √h(x, x) for each key, which stays a logarithm.
import type { Value } from '../../../builder/value.js';
import { moment } from '../../shared/body/algebra.js';
import { scaled } from '../../shared/body/attention.js';
import type { Compacted } from '../../shared/body/drop-in.js';
import { atLeast, atMost, blockCount } from '../../shared/body/indices.js';
import { groupLike, positions, runningSums, squaredNorms, transposed } from '../../shared/body/rows.js';
import { gatherTokens } from '../../shared/body/tokens.js';
import { type Cache, drawsOf, leastRadius, momentSamples, rho, spentResidual, type Values } from './attributes.js';

const flipped = (x: Value): Value => transposed(x, 5);
const rowDots = (x: Value, y: Value): Value => x.mul(y).sum(4).squeeze(4).unsqueeze(3);
/** Means are products with these, since ReduceSum over an inner axis adds in an order that depends on the thread count. */
const shares = (row: Value): Value => row.div(row.sum(-1).apply('Max', [1]));
const pick = (rows: Value, columns: Value): Value => rows.apply('GatherElements', [columns], { axis: 4 });

/** Rows `[…, 1, slots]` hold a number for each key of a bin. */
interface Kernel {
  /** The centred keys x, and xM. */
  points: Value;
  duals: Value;
  /** Rows of xᵀMx / 2 and of ln √h(x, x). */
  halves: Value;
  logScales: Value;
}

/** For z > 0.3, to float32's precision. */
function lambertW(z: Value): Value {
  let w = z.add(1).apply('Log');
  for (let step = 0; step < 4; step++) w = w.div(w.add(1)).mul(z.div(w).apply('Log').add(1));
  return w;
}

/** M is the scale over the square of the temperature in the paper's Equation 4. */
function paperKernel({ Q, K, queries }: Compacted, keys: Value, filled: Value, values: Values): Kernel {
  const isInner = filled.reshape([0, 1, 1, 1, filled.dim(2).mul(filled.dim(4))]);
  const points = keys.sub(shares(isInner).matmul(keys.reshape([0, 0, 1, isInner.dim(4), keys.dim(4)])));
  const radius = (squares: Value): Value => squares.apply('Sqrt').apply('Max', [leastRadius]);
  const q = scaled(Q, values);
  const querySquares = positions(Q.dim(2), 2).less(queries).where(squaredNorms(q), 0);
  const queryRadius = radius(groupLike(querySquares, K).max(2)).unsqueeze(2);
  const keyRadius = radius(rowDots(points, points).mul(filled).max(4));
  const b0 = filled.sum(4).apply('Max', [1]).apply('Log').div(queryRadius.mul(keyRadius)).add(2);
  const metric = queryRadius.div(keyRadius).mul(
    lambertW(b0.div(2 * rho))
      .mul(2)
      .div(b0),
  );
  const halves = rowDots(points, points).mul(metric.mul(0.5));
  return { points, duals: points.mul(metric), halves, logScales: halves };
}

function momentsKernel({ Q, K, queries }: Compacted, keys: Value, filled: Value, values: Values): Kernel {
  const odd = Q.builder.range(momentSamples).mul(2).add(1);
  const sampled = gatherTokens(
    Q,
    queries
      .squeeze(3)
      .mul(odd)
      .div(2 * momentSamples),
  );
  const sample = groupLike(scaled(sampled, values), K);
  const mean = shares(Q.builder.scalar(1).expand([1, sample.dim(2)])).matmul(sample);
  const covariance = moment(sample.sub(mean)).div(sample.dim(2).cast('float32'));

  const weights = shares(filled);
  const points = keys.sub(weights.matmul(keys));
  const duals = points.matmul(covariance.unsqueeze(2));
  const variances = rowDots(points, duals);
  const cooling = variances.mul(weights).sum(4).add(1);
  const halves = variances.div(cooling.mul(2));
  return {
    points,
    duals: duals.div(cooling),
    halves,
    logScales: halves.add(mean.unsqueeze(2).matmul(flipped(points))),
  };
}

/** The pivots' slots `[…, pivots, 1]` and the factor `[…, pivots, slots]`, whose rows are zero once a bin is spent. */
function factorise({ points, duals, halves, logScales }: Kernel, filled: Value, values: Values): [Value, Value] {
  const b = points.builder;
  const [draws, slots] = [b.constant(drawsOf(values)), b.range(points.dim(3))];
  const binShape = b.ints([points.shape().slice(0, 0, 3), 1, 1]);
  const binStarts = b.range(binShape.apply('ReduceProd')).mul(points.dim(3)).reshape(binShape);
  const [pivots, rows]: Value[][] = [[], []];
  let residuals = filled.expand(binShape);
  for (let round = 0; round < values.pivots; round++) {
    const open = residuals.greater(spentResidual);
    const chances = open.where(residuals.apply('Log').add(logScales.mul(2)), -1e30).softmax();
    const sums = runningSums(chances, 4);
    const target = sums.max(4).mul(draws.slice(2, round, round + 1));
    const pivot = sums.greater(target).cast('float32').argMax(4);

    const dual = duals.apply('Flatten', [], { axis: 4 }).gather(binStarts.add(pivot).squeeze(4));
    let row = dual.matmul(flipped(points)).sub(halves).sub(pick(halves, pivot)).apply('Exp');
    if (round) {
      const factor = b.concat(rows, 3);
      row = row.sub(flipped(pick(factor, pivot.expand([round, 1]))).matmul(factor));
    }
    row = open.where(row, 0).div(pick(residuals, pivot).apply('Max', [spentResidual]).apply('Sqrt'));
    residuals = slots.equal(pivot).where(0, residuals.sub(row.mul(row)));
    pivots.push(pivot);
    rows.push(row);
  }
  return [b.concat(pivots, 3), b.concat(rows, 3)];
}

/** W · [V, 1] for the Nyström weights W, by back substitution. The explicit inverse breaks down in float32. */
function weightedSums(pivots: Value, factor: Value, logScales: Value, V: Value, count: number): Value {
  const b = V.builder;
  const pivotScales = flipped(pick(logScales, flipped(pivots)));
  // Only spent keys, whose columns are zero, can pass the bound.
  const ratios = logScales.sub(pivotScales).apply('Min', [40]).apply('Exp');
  const rows = factor.mul(ratios).div(pick(factor, pivots).apply('Max', [spentResidual]));
  const isAbove = b.range(count).unsqueeze(1).less(b.range(count));
  const upper = isAbove.where(pick(rows, flipped(pivots).expand([count, count])), 0);
  const right = b.concat([rows.matmul(V), rows.sum(4)], 4);
  let sums = right;
  for (let step = 1; step < count; step++) sums = right.sub(upper.matmul(sums));
  return sums;
}

/** The rows are the first keys, the last, then the pivots of each bin. */
export function compress(tokens: Compacted, values: Values): Cache<Value> {
  const { K, V, keys: live } = tokens;
  const { bins, ends } = values;
  const b = K.builder;
  const at = (x: Value, ranks: Value): Value => gatherTokens(x, atLeast(atMost(ranks, x.dim(2).sub(1)), 0));

  const inner = atLeast(live.sub(2 * ends), 0);
  const edge = (next: number): Value =>
    positions(b.ints([bins]), 2)
      .add(next)
      .mul(inner)
      .div(bins)
      .add(ends);
  const ranks = edge(0).add(b.range(blockCount(K.dim(2), bins)));
  const filled = ranks.less(edge(1)).cast('float32').unsqueeze(3);
  const binned = (x: Value): Value =>
    at(x, ranks.reshape([0, 0, ranks.dim(3).mul(bins)])).reshape([0, 0, bins, ranks.dim(3), x.dim(3)]);

  const kernel = (values.mode === 'paper' ? paperKernel : momentsKernel)(tokens, binned(K), filled, values);
  const [pivots, factor] = factorise(kernel, filled, values);
  const size = bins * values.pivots;
  let keys = at(K, edge(0).add(pivots.squeeze(4)).reshape([0, 0, size]));
  let sums = weightedSums(pivots, factor, kernel.logScales, binned(V), values.pivots).reshape([
    0,
    0,
    size,
    V.dim(3).add(1),
  ]);
  if (ends) {
    const [first, count] = [b.range(ends), live.squeeze(3)];
    const last = count.sub(ends).add(first);
    const kept = b.concat([first.expand(last.shape()), last], 2);
    const isUsed = b.concat([first.less(count), last.greater(ends - 1)], 2).unsqueeze(3);
    const withOnes = at(V, kept).apply('Pad', [b.ints([0, 0, 0, 0, 0, 0, 0, 1]), 1]);
    [keys, sums] = [b.concat([at(K, kept), keys], 2), b.concat([isUsed.where(withOnes, 0), sums], 2)];
  }
  const weights = sums.slice(3, -1);
  return {
    past_keys: weights.equal(0).where(0, keys),
    past_values: sums.slice(3, 0, -1),
    past_weights: weights,
    past_range: live.greater(0).where(b.concat([V.min(2), V.max(2)], 2), 0),
  };
}
