// Sorting tokens, and cutting them into blocks that a kernel takes as batch entries.
//
// Tokens are sorted once for each *level* of the causal recursion. An *order* is int64 `[batch, heads or 1, levels,
// tokens]`, and a *place* counts through its last two axes.
import type { Value } from '../../../builder/value.js';
import { gaussianProjections, signCodes } from '../../shared/body/hashing.js';
import { atLeast, atMost } from '../../shared/body/indices.js';
import { positions } from '../../shared/body/rows.js';
import { flatRows, sortOrder } from '../../shared/body/tokens.js';
import type { Plan } from './attributes.js';

/** Sorts by segment, within it by hash, and leaves the tokens that are not live at the end. */
export function hashOrder(x: Value, live: Value, plan: Plan, segments?: Value): Value {
  const before = (end: Value): Value => positions(x.dim(2), 3).less(end);
  const hashes = (): Value => {
    const projected = x.matmul(gaussianProjections(x.dim(3), plan.bits, plan.seed));
    // If causal, the centre comes from tokens that are earlier than any query which relies on it.
    const weights = (): Value => before(atLeast(plan.causal ? atMost(live, plan.leaf) : live, 1)).cast('float32');
    const centred = plan.steady ? projected.sub(weights().matmul(projected).div(weights().sum(3))) : projected;
    return signCodes(centred, plan.bits, true).reshape([0, 0, 1, -1]);
  };
  // As a fraction of at most a half, a hash cannot be rounded into the next segment.
  const fractions = before(live).where(plan.bits ? hashes().mul(2 ** -(plan.bits + 1)) : 0, 0.5);
  return sortOrder(segments ? fractions.add(segments.cast('float32')) : fractions);
}

/** Where each token is in its row of an order. */
export function placesIn(order: Value): Value {
  const places = positions(order.dim(3), 3).cast('float32').expand(order.shape());
  return places.apply('ScatterElements', [order, places], { axis: 3 }).cast('int64');
}

/** Numbers the heads of all batch entries: `[batch, 1, heads, 1]`. */
const planesOf = (x: Value): Value =>
  positions(x.dim(0), 0)
    .mul(x.dim(1))
    .add(positions(x.dim(1), 2));

/**
 * The tokens at the places `[batch or 1, blocks, 1, size]` as `[batch · blocks, heads, size, channels]`. Without an
 * order, places are positions. Those out of range give some other token.
 */
export function cutBlocks(x: Value, places: Value, order?: Value): Value {
  const end = order ? order.dim(2).mul(order.dim(3)) : x.dim(2);
  const valid = atLeast(atMost(places, end.sub(1)), 0);
  const tokens = order?.reshape([-1]).gather(planesOf(order).mul(end).add(valid)) ?? valid;
  const rows = planesOf(x).mul(x.dim(2)).add(tokens);
  return flatRows(x).gather(rows.reshape([-1, x.dim(1), places.dim(3)]));
}

/** A mask or bias `[batch, blocks, 1, keys]` for those blocks. */
export const byBlock = (x: Value): Value => x.reshape([-1, 1, 1, x.dim(3)]);

/**
 * Reads results for blocks at the places `[batch, heads or 1, levels, tokens]`, which count through an entry's
 * blocks. Gives `[batch, heads, levels, tokens, channels]`.
 */
export function readBlocks(x: Value, places: Value): Value {
  const batch = places.dim(0);
  const [blocks, heads, size] = [x.dim(0).div(batch), x.dim(1), x.dim(2)];
  const starts = positions(batch, 0).mul(blocks).mul(heads).add(positions(heads, 1)).mul(size);
  const skipped = places.div(size).mul(heads.sub(1).mul(size));
  return flatRows(x).gather(starts.add(places.add(skipped)));
}
