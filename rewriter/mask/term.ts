// One logit as a formula in its score, its query `i` and its key `j`. Terms simplify as they are made.
import type { ElementType } from '../../builder/onnx/element-type.js';
import { foldElement } from '../../builder/shapes/fold.js';
import { add, multiply, subtract, type Sym, symbol, symbolsOf, termsOf } from '../../builder/shapes/symbolic.js';
import { horizons } from '../../common/limits.js';
import { type Axes, idsOf, type Role } from '../layout/axes.js';
import { refuse } from '../refusal.js';

/** An element of a tensor of the graph. Along a `cropped` role, only the start of the tensor is used. */
export interface Load {
  kind: 'load';
  name: string;
  type: ElementType;
  axes: Axes;
  cropped: readonly Role[];
}

export interface Operation {
  kind: 'op';
  op: string;
  args: readonly Term[];
  type: ElementType;
}

/** Equal terms have equal keys. `ahead` is `j − i > threshold`. */
export type Term = { key: string } & (
  | { kind: 'score'; type: 'float32' }
  | { kind: 'number'; value: Sym; type?: undefined }
  | { kind: 'ahead'; threshold: Sym; type: 'bool' }
  | Load
  | Operation
);

export const score: Term = { kind: 'score', key: 'score', type: 'float32' };
export const number = (value: Sym): Term => ({ kind: 'number', key: `${value}`, value });
const ahead = (threshold: Sym): Term => ({ kind: 'ahead', key: `ahead(${threshold})`, threshold, type: 'bool' });

export function load(name: string, type: ElementType, axes: Axes, cropped: readonly Role[] = []): Term & Load {
  return { kind: 'load', key: JSON.stringify([name, axes.map(idsOf), cropped]), name, type, axes, cropped };
}

function operation(op: string, args: readonly Term[], type: ElementType): Term {
  // A term that uses another twice doubles its length.
  if (args.reduce((sum, { key }) => sum + key.length, 0) > horizons.maskText) refuse('its mask is too intricate');
  return { kind: 'op', key: `${op}:${type}(${args.map((arg) => arg.key).join()})`, op, args, type };
}

export const constantOf = (term: Term): number | undefined =>
  term.kind === 'number' && typeof term.value === 'number' ? term.value : undefined;

export const argsOf = (term: Term, op: string): readonly Term[] | undefined =>
  term.kind === 'op' && term.op === op ? term.args : undefined;

export function partsOf(term: Term): Term[] {
  return term.kind === 'op' ? [term, ...term.args.flatMap(partsOf)] : [term];
}

export const hasScore = (term: Term): boolean => partsOf(term).includes(score);

/** Index arithmetic is of use only on its way into a comparison. */
export function isIndexArithmetic(term: Term): boolean {
  return term.kind === 'number' ? typeof term.value !== 'number' : !!argsOf(term, 'Abs')?.some(isIndexArithmetic);
}

export function not(x: Term): Term {
  const known = constantOf(x);
  return known === undefined ? (argsOf(x, 'Not')?.[0] ?? operation('Not', [x], 'bool')) : number(known ? 0 : 1);
}

function and(x: Term, y: Term): Term {
  if (constantOf(x) !== undefined) return constantOf(x) ? y : x;
  if (constantOf(y) !== undefined) return and(y, x);
  return x.key === y.key ? x : operation('And', [x, y], 'bool');
}

const or = (x: Term, y: Term): Term => not(and(not(x), not(y)));

/** Always with the branch that masks, the lower constant, last. */
export function where(condition: Term, x: Term, y: Term, type: ElementType): Term {
  if (constantOf(condition) !== undefined) return constantOf(condition) ? x : y;
  if (x.key === y.key) return x;
  if (type === 'bool') return or(and(condition, x), and(not(condition), y));
  if (constantOf(x)! < (constantOf(y) ?? Infinity)) return where(not(condition), y, x, type);
  const inner = argsOf(x, 'Where');
  if (inner?.[0].key === condition.key) return where(condition, inner[1], y, type);
  if (inner?.[2].key === y.key) return where(and(condition, inner[0]), inner[1], y, type);
  return operation('Where', [condition, x, y], type);
}

/** `x ≥ 0` for an integer x, if that is settled or depends on the positions only through `j − i`. */
function nonNegative(x: Sym): Term | undefined {
  const settled = foldElement('GreaterOrEqual', [x, 0], 'bool');
  if (settled !== undefined) return number(settled);
  const slope = termsOf(x).get('j') ?? 0;
  const rest = subtract(x, multiply(slope, subtract(symbol('j'), symbol('i'))));
  const isWhole = [...termsOf(x).values()].every(Number.isSafeInteger);
  if (!isWhole || Math.abs(slope) !== 1 || symbolsOf(rest).some((name) => /^[bhij]/.test(name))) return undefined;
  return slope > 0 ? ahead(subtract(-1, rest)) : not(ahead(rest));
}

/** `x + margin ≤ y` */
function atMost(x: Term, y: Term, margin: number): Term | undefined {
  const [inX, inY] = [x, y].map((side) => argsOf(side, 'Abs')?.[0]);
  const bothSigns = (inner: Term): Term[] =>
    inner.kind === 'number' ? [inner, number(multiply(inner.value, -1))] : [];
  const join = ([a, b]: (Term | undefined)[], by: typeof and): Term | undefined => a && b && by(a, b);
  if (inX)
    return join(
      bothSigns(inX).map((signed) => atMost(signed, y, margin)),
      and,
    );
  if (inY)
    return join(
      bothSigns(inY).map((signed) => atMost(x, signed, margin)),
      or,
    );
  return x.kind === 'number' && y.kind === 'number' ? nonNegative(subtract(y.value, add(x.value, margin))) : undefined;
}

function compareIndices(op: string, [x, y]: readonly Term[]): Term | undefined {
  if (op === 'Less' || op === 'LessOrEqual') return atMost(x, y, op === 'Less' ? 1 : 0);
  if (op === 'Greater' || op === 'GreaterOrEqual') return atMost(y, x, op === 'Greater' ? 1 : 0);
  const [below, above] = op === 'Equal' ? [atMost(x, y, 0), atMost(y, x, 0)] : [];
  return below && above && and(below, above);
}

/** An elementwise ONNX operator on terms. Undefined if the result is index arithmetic that leads nowhere. */
export function tryApply(op: string, args: readonly Term[], type: ElementType): Term | undefined {
  const numbers = args.flatMap((arg) => (arg.kind === 'number' ? [arg.value] : []));
  const folded = numbers.length === args.length ? foldElement(op, numbers, type) : undefined;
  if (folded !== undefined) return number(folded);
  if (!args.some(isIndexArithmetic)) return apply(op, args, type);
  if (op === 'Cast' && argsOf(args[0], 'Abs') && /^(int|float)(32|64)$/.test(type)) return args[0];
  return op === 'Abs' ? operation(op, args, type) : compareIndices(op, args);
}

/** The same for terms that hold no index arithmetic. */
export function apply(op: string, args: readonly Term[], type: ElementType): Term {
  const [x, y, z] = args;
  const constants = args.map(constantOf);
  const folded = constants.every((value) => value !== undefined) ? foldElement(op, constants, type) : undefined;
  if (folded !== undefined) return number(folded);

  if (op === 'Identity' || (op === 'Cast' && x.type === type)) return x;
  if (op === 'Cast' && x.type === 'bool') return where(x, number(1), number(0), type);
  if (op === 'Not') return not(x);
  if (op === 'And') return and(x, y);
  if (op === 'Or') return or(x, y);
  if (op === 'Where') return where(x, y, z, type);
  if (op === 'Sum') return args.reduce((a, b) => apply('Add', [a, b], type));
  if (op === 'Equal' && x.type === 'bool' && constants[1] !== undefined) return constants[1] ? x : not(x);

  const neutral = { Add: 0, Sub: 0, Mul: 1, Div: 1 }[op];
  if (neutral !== undefined && constants[1] === neutral) return x;
  if ((op === 'Add' || op === 'Mul') && constants[0] === neutral) return y;
  return acrossChoice(op, args, type) ?? operation(op, args, type);
}

/** `op(where(c, a, b), k)` becomes `where(c, op(a, k), op(b, k))`, where that leaves nothing to compute twice. */
function acrossChoice(op: string, args: readonly Term[], type: ElementType): Term | undefined {
  const choices = args.map((arg) => argsOf(arg, 'Where'));
  const condition = choices.find(Boolean)?.[0];
  if (!condition) return undefined;
  const branch = (side: 1 | 2): Term[] =>
    args.map((arg, at) => (choices[at]?.[0].key === condition.key ? choices[at][side] : arg));
  const isConstant = (term: Term): boolean => constantOf(term) !== undefined;
  const [chosen, masked] = [branch(1), branch(2)];
  if (masked.every(isConstant) && (chosen.every(isConstant) || (op === 'Add' && choices.every(Boolean)))) {
    return where(condition, apply(op, chosen, type), apply(op, masked, type), type);
  }
  // Some exporters mask by multiplying the scores with zeros and ones.
  const zeroes = op === 'Mul' && args.some(hasScore) && masked.some((term) => constantOf(term) === 0);
  return zeroes ? where(condition, apply(op, chosen, type), number(0), type) : undefined;
}

/** Rebuilds a term with some of its leaves changed. */
export function mapLeaves(term: Term, change: (leaf: Term) => Term): Term {
  if (term.kind !== 'op') return change(term);
  return apply(
    term.op,
    term.args.map((arg) => mapLeaves(arg, change)),
    term.type,
  );
}

/** The term where `isAhead` tells whether `j − i` is above a threshold. */
export function given(term: Term, isAhead: (threshold: Sym) => boolean | undefined): Term {
  return mapLeaves(term, (leaf) => {
    const holds = leaf.kind === 'ahead' ? isAhead(leaf.threshold) : undefined;
    return holds === undefined ? leaf : number(Number(holds));
  });
}
