// Cutting tokens into blocks, in standard nodes. Memberships are those of body/clustering.ts.
import type { Value } from '../../../builder/value.js';
import { means, oneHot, secondMoment } from '../../shared/body/clustering.js';
import { atLeast, blockCount } from '../../shared/body/indices.js';
import { countTrue, type Live, ranks } from '../../shared/body/padding.js';
import { positions, sumsBefore, transposed } from '../../shared/body/rows.js';
import { padTokens, repeatHeads, sortAlong } from '../../shared/body/tokens.js';
import { directionSamples, type Plan, powerIterations, sortLevels } from './attributes.js';

export interface Blocks {
  /** 0 or 1 in `[batch, heads or 1, blocks, tokens]`. */
  membership: Value;
  /** The blocks in use, and the range of those that hold no sink or dense token: int64 `[batch, 1, 1, 1]`. */
  count: Value;
  firstFree: Value;
  firstDense: Value;
}

export const isFree = (block: Value, { firstFree, firstDense }: Omit<Blocks, 'membership'>): Value =>
  block.less(firstFree).not().and(block.less(firstDense));

/** Puts values back where `sortAlong` took them from. */
export const unsort = (x: Value, order: Value, axis: number): Value => x.apply('ScatterElements', [order, x], { axis });

/** Queries or keys. `points` must be finite, also where they are not live. */
export interface Tokens {
  points: Value;
  live: Value;
  metric(): Value;
}

/** What all keys have in common changes no weight, so queries are compared by the centred keys. */
export function queryMetric(Q: Value, K: Value, live: Live): Value {
  const centred = K.sub(means(transposed(live.keys).cast('float32'), K));
  return repeatHeads(secondMoment(centred, live.keys, K), Q);
}

export function cut(sides: readonly Tokens[], { block: size, sink, dense, sorts }: Plan): Blocks[] {
  const inOrder = sides.map(({ points, live }) => {
    const tokens = countTrue(live, 2).cast('int64');
    const count = blockCount(tokens, size);
    const firstFree = points.builder.scalar(Math.ceil(sink / size), 'int64');
    const range = { count, firstFree, firstDense: dense ? atLeast(tokens.sub(dense), 0).div(size) : count };
    const labels = live.where(ranks(live).cast('int64').div(size), -1);
    return { range, labels, free: isFree(labels, range) };
  });
  const sorted =
    sorts &&
    sortTogether(
      sides,
      inOrder.map(({ range, labels, free }) => free.where(labels.sub(range.firstFree), -1)),
      size,
    );
  return inOrder.map(({ range, labels, free }, side) => {
    const own = sorted ? free.where(sorted[side].add(range.firstFree), labels) : labels;
    return { ...range, membership: oneHot(transposed(own), blockCount(sides[side].points.dim(2), size)) };
  });
}

/**
 * Gives new numbers among the free blocks, for those that are not −1. The sides are stacked as heads of one
 * tensor, as the time that ORT takes to load a branch grows with the square of its nodes.
 */
function sortTogether(sides: readonly Tokens[], labels: Value[], size: number): Value[] {
  const all = sides.map(({ points }) => points);
  const b = all[0].builder;
  const length = all.map((x) => x.dim(2)).reduce((most, next) => atLeast(most, next));
  const stack = (parts: Value[], filler: number): Value =>
    b.concat(
      parts.map((x) => padTokens(x, 0, length.sub(x.dim(2)), filler)),
      1,
    );
  const stacked = stack(
    all.map((x, side) => labels[side].cast('float32').expand([1, x.dim(1), 1, 1])),
    -1,
  );
  const sorting = {
    points: stack(all, 0),
    metric: b.concat(
      sides.map((side) => side.metric()),
      1,
    ),
    free: stacked.greater(-1),
    size,
    blocks: atLeast(stacked.max(2).add(1), 1).cast('int64'),
    capacity: blockCount(length, size),
  };
  let own = stacked.cast('int64');
  for (let level = 0; level < sortLevels; level++) own = sortParts(own, level, sorting);
  const heads = all[0].dim(1);
  return all.map((x, side) => (side ? own.slice(1, heads) : own.slice(1, 0, heads)).slice(2, 0, x.dim(2)));
}

/** How many parts `blocks` blocks are in at a level of the sort. */
function partsAt(level: number, blocks: Value): Value {
  const powers = blocks.builder.ints(Array.from({ length: 31 }, (_, exponent) => 2 ** exponent));
  const depth = countTrue(powers.less(blocks), -1).cast('int64');
  return powers.gather(depth.mul(level).div(sortLevels));
}

interface Sorting {
  points: Value;
  metric: Value;
  free: Value;
  size: number;
  /** The free blocks of each head, and a bound on them. */
  blocks: Value;
  capacity: Value;
}

/** Gives the free tokens new block numbers, by sorting each part along its principal direction. */
function sortParts(labels: Value, level: number, { points, metric, free, size, blocks, capacity }: Sorting): Value {
  const parts = partsAt(level, capacity);
  const part = free.where(labels.mul(partsAt(level, blocks)).div(blocks), parts);
  const along = project(points, oneHot(transposed(part), parts), metric);

  const pick = (x: Value, indices: Value): Value => x.apply('GatherElements', [indices], { axis: 2 });
  const [, byDirection] = sortAlong(along, 2, 0);
  const [, byPart] = sortAlong(pick(part.cast('float32'), byDirection), 2, 0);
  const order = pick(byDirection, byPart);
  return unsort(positions(points.dim(2), 2).div(size).expand(order.shape()), order, 2);
}

function project(points: Value, membership: Value, metric: Value): Value {
  const ofOwnPart = (rows: Value): Value => transposed(membership).matmul(rows);
  const earliest = positions(points.dim(2), 3).equal(membership.argMax(3)).cast('float32');
  // Measuring from one of them gives equal points exactly their own mean.
  const shifted = points.sub(ofOwnPart(earliest.matmul(points)));
  const sample = thin(membership);
  const centred = shifted.sub(ofOwnPart(means(sample, shifted)));
  const along = (rows: Value, direction: Value): Value => {
    const unit = direction.div(direction.apply('Abs').max(3).apply('Max', [1e-37]));
    return rows.mul(ofOwnPart(unit.matmul(metric))).sum(3);
  };
  let direction = earliest.matmul(centred);
  for (let round = 0; round < powerIterations; round++)
    direction = sample.matmul(centred.mul(along(centred, direction)));
  return along(shifted, direction);
}

/** Keeps evenly spaced members of each part. */
function thin(membership: Value): Value {
  const step = membership.sum(3).div(directionSamples).apply('Ceil').apply('Max', [1]);
  const rank = sumsBefore(membership, 3);
  return rank.div(step).apply('Round').mul(step).equal(rank).where(membership, 0);
}
