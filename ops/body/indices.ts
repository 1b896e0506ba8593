// Arithmetic on int64 positions and sizes.
import type { Operand, Value } from '../../builder/value.js';

// Opset 11 has no Min or Max for integers.
export const atLeast = (x: Value, least: Operand): Value => x.less(least).where(least, x);
export const atMost = (x: Value, most: Operand): Value => x.greater(most).where(most, x);

/** Div rounds towards zero. */
export const floorDiv = (x: Value, divisor: number): Value => x.sub(x.apply('Mod', [divisor])).div(divisor);

/** `[batch, heads, tokens, channels]` as one list of rows. Unlike Reshape, this is safe for empty tensors. */
export const flatRows = (x: Value): Value => x.apply('Flatten', [], { axis: 3 });

/** A shape for a tensor that may be empty. Without the Abs, ORT turns a lone computed size into a −1, which fails then. */
export const shapeOf = (...dims: Operand[]): Value =>
  dims
    .find((dim) => typeof dim !== 'number')!
    .builder.ints(dims)
    .apply('Abs');
