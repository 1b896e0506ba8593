import { type ElementType, isInteger, roundTo } from '../onnx/element-type.js';
import { add, divideExactly, equal, multiply, sign, subtract, type Sym, termsOf } from './symbolic.js';

const onNumbers: Record<string, (...operands: number[]) => number | boolean> = {
  Identity: (x) => x,
  Cast: (x) => x,
  Neg: (x) => -x,
  Abs: Math.abs,
  Sqrt: Math.sqrt,
  Exp: Math.exp,
  Log: Math.log,
  Floor: Math.floor,
  Ceil: Math.ceil,
  Reciprocal: (x) => 1 / x,
  Add: (x, y) => x + y,
  Sub: (x, y) => x - y,
  Mul: (x, y) => x * y,
  Div: (x, y) => x / y,
  Pow: Math.pow,
  Sum: (...parts) => parts.reduce((x, y) => x + y),
  Min: Math.min,
  Max: Math.max,
  Not: (x) => !x,
  And: (x, y) => !!x && !!y,
  Or: (x, y) => !!x || !!y,
  Xor: (x, y) => !x !== !y,
  Equal: (x, y) => x === y,
  Less: (x, y) => x < y,
  Greater: (x, y) => x > y,
  LessOrEqual: (x, y) => x <= y,
  GreaterOrEqual: (x, y) => x >= y,
  Where: (condition, x, y) => (condition ? x : y),
};

const atLeast = (x: Sym, y: Sym): boolean | undefined => sign(subtract(x, y));
const less = (x: Sym, y: Sym): boolean | undefined => sign(subtract(subtract(y, x), 1));

const onIntegers: Record<string, (...operands: Sym[]) => Sym | boolean | undefined> = {
  Identity: (x) => x,
  Floor: (x) => x,
  Ceil: (x) => x,
  Neg: (x) => multiply(x, -1),
  Abs: (x) => (sign(x) ? x : undefined),
  Add: add,
  Sum: add,
  Sub: subtract,
  Mul: multiply,
  Div: divideExactly,
  Max: (...all) => all.find((x) => all.every((y) => atLeast(x, y))),
  Min: (...all) => all.find((x) => all.every((y) => atLeast(y, x))),
  Equal: (x, y) => (equal(x, y) ? true : less(x, y) || less(y, x) ? false : undefined),
  Less: less,
  Greater: (x, y) => less(y, x),
  LessOrEqual: (x, y) => atLeast(y, x),
  GreaterOrEqual: atLeast,
};

export const canFold = (opType: string): boolean => Object.hasOwn(onNumbers, opType);

/** The fewest inputs that an elementwise operator takes. */
export const leastOperands = (opType: string): number =>
  /^(Sum|Min|Max)$/.test(opType) ? 1 : canFold(opType) ? onNumbers[opType].length : 0;

/** One element of an elementwise operator's result of this type, or undefined if the operands do not settle it. */
export function foldElement(opType: string, operands: readonly Sym[], type: ElementType | undefined): Sym | undefined {
  if (!canFold(opType)) return undefined;
  if (operands.every((operand) => typeof operand === 'number')) {
    const result = Number(onNumbers[opType](...operands));
    return isInteger(type) && !Number.isFinite(result) ? undefined : roundTo(type, result);
  }
  const [first, second, third] = operands;
  if (opType === 'Where') return typeof first === 'number' ? (first ? second : third) : undefined;
  if (!operands.every((operand) => [...termsOf(operand).values()].every(Number.isSafeInteger))) return undefined;
  // A narrower type would round or wrap around at sizes that models do reach.
  if (opType === 'Cast') return /^(int|float)(32|64)$/.test(type ?? '') ? first : undefined;
  const result = onIntegers[opType]?.(...operands);
  return typeof result === 'boolean' ? Number(result) : result;
}
