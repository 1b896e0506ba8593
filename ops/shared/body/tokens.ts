// Moving tokens about, in standard nodes. Tensors are `[batch, heads, tokens, channels]`.
import type { Operand, Value } from '../../../builder/value.js';
import { blockCount } from './indices.js';

/** As one list of rows. Unlike Reshape, this is safe for empty tensors. */
export const flatRows = (x: Value): Value => x.apply('Flatten', [], { axis: 3 });

/** Adds tokens at either end, or takes them away if the number is negative. Not for booleans. */
export function padTokens(x: Value, before: Operand, after: Operand, fill = 0): Value {
  return x.apply('Pad', [x.builder.ints([0, 0, before, 0, 0, 0, after, 0]), fill]);
}

/** Fills up the last block. */
export function padToBlocks(x: Value, block: Operand, fill = 0): Value {
  return padTokens(x, 0, blockCount(x.dim(2), block).mul(block).sub(x.dim(2)), fill);
}

/** Gives each head of `other` its own copy of the head that it reads. */
export function repeatHeads(x: Value, other: Value): Value {
  return x.gather(x.builder.range(other.dim(1)).mul(x.dim(1)).div(other.dim(1)), 1);
}

/** `result[b, h, r] = x[b, h, order[b, h, r]]`. The batch and heads of `x` and `order` broadcast. */
export function gatherTokens(x: Value, order: Value): Value {
  const b = x.builder;
  const planes = b
    .range(x.dim(0))
    .unsqueeze(1)
    .mul(x.dim(1))
    .add(b.range(x.dim(1)));
  return flatRows(x).gather(planes.mul(x.dim(2)).unsqueeze(2).add(order));
}

/** The float32 numbers along an axis in order, and where they came from. Ties keep their order. */
export function sortAlong(x: Value, axis: number, largest: 0 | 1): Value[] {
  const inputs = [x, x.dim(axis)];
  return x.builder.node({ opType: 'TopK', inputs, attributes: { axis, largest }, outputs: [x.type, 'int64'] });
}

/** The positions that sort the last axis, ascending. */
export const sortOrder = (x: Value): Value => sortAlong(x, -1, 0)[1];

/** The place of each position in an order. Gathering by it undoes gathering by the order. */
export const inverseOrder = (order: Value): Value => sortOrder(order.cast('float32'));
