// Moving tokens about, in standard nodes. Tensors are `[batch, heads, tokens, channels]`.
import type { Operand, Value } from '../../builder/value.js';

/** ⌈size / block⌉ of a one-element int64 vector. */
export const blockCount = (size: Value, block: Operand): Value => size.add(block).sub(1).div(block);

/** Adds tokens at either end, or takes them away if the number is negative. Not for booleans. */
export function padTokens(x: Value, before: Operand, after: Operand, fill = 0): Value {
  return x.apply('Pad', [x.builder.ints([0, 0, before, 0, 0, 0, after, 0]), fill]);
}

/** Fills up the last block. */
export function padToBlocks(x: Value, block: Operand, fill = 0): Value {
  return padTokens(x, 0, blockCount(x.dim(2), block).mul(block).sub(x.dim(2)), fill);
}

/** A mask as `[batch or 1, 1, 1, keys]`. One that varies between heads or queries fails when it runs. */
export function keyPadding(mask: Value, K: Value): Value {
  return mask.expand([1, 1, 1, K.dim(2)]).reshape([0, 1, 1, 0]);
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
  return x.apply('Flatten', [], { axis: 3 }).gather(planes.mul(x.dim(2)).unsqueeze(2).add(order));
}

/** The positions that sort float32 numbers along their last axis, ascending. Ties keep their order. */
export function sortOrder(x: Value): Value {
  const inputs = [x, x.dim(-1)];
  return x.builder.node({ opType: 'TopK', inputs, attributes: { largest: 0 }, outputs: [x.type, 'int64'] })[1];
}
