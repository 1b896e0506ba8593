// Arithmetic on int64 positions and sizes.
import type { Operand, Value } from '../../../builder/value.js';

// Opset 11 has no Min or Max for integers.
export const atLeast = (x: Value, least: Operand): Value => x.less(least).where(least, x);
export const atMost = (x: Value, most: Operand): Value => x.greater(most).where(most, x);

/** Div rounds towards zero. */
export const floorDiv = (x: Value, divisor: number): Value => x.sub(x.apply('Mod', [divisor])).div(divisor);

/** ⌈size / block⌉ */
export const blockCount = (size: Value, block: Operand): Value => size.add(block).sub(1).div(block);
