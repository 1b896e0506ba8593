import type { Inference } from '../../builder/shapes/inference.js';
import { multiply, type Sym } from '../../builder/shapes/symbolic.js';
import type { Operand, Value } from '../../builder/value.js';
import { type Axes, type Factor, idsOf } from './axes.js';

/** Computes a size that the tensor at hand does not reveal. */
export type SizeSource = (size: Sym) => Value;

export const sameAxes = (a: Axes, b: Axes): boolean => a.map(idsOf).join('|') === b.map(idsOf).join('|');

const apart = (factors: readonly Factor[]): Axes => factors.map((factor) => [factor]);

/** Rearranges a tensor from one layout to another, repeating it along the factors that it lacks. */
export function relayout(value: Value, from: Axes, to: Axes, sizeOf: SizeSource): Value {
  const [present, wanted] = [from.flat(), to.flat()];
  if (idsOf(present) === idsOf(wanted)) return regroup(value, from, to, sizeOf);

  const positions = wanted.map(({ id }) => present.findIndex((factor) => factor.id === id));
  let result = regroup(value, from, apart(present), sizeOf).transpose(...positions.filter((at) => at >= 0));
  const lacking = [...wanted.keys()].filter((axis) => positions[axis] < 0);
  if (lacking.length) {
    const repeats = wanted.map(({ size }, axis) =>
      !lacking.includes(axis) ? 1 : typeof size === 'number' ? size : sizeOf(size),
    );
    result = result.unsqueeze(...lacking).expand(repeats);
  }
  return regroup(result, apart(wanted), to, sizeOf);
}

/**
 * A dynamic axis may be 1 at run time, and broadcast. The operators allow that only for a whole role, so an axis with
 * a piece of a role, or with several roles, is expanded unless its size is known to be the full one. A value
 * of unknown rank is given all the axes.
 */
export function stretched(inference: Inference, value: Value, axes: Axes, sizeOf: SizeSource): Value {
  const { dims } = inference.facts(value.name);
  const fullSize = ({ id, size, split }: Factor): Sym => split?.halves.find((half) => half.id === id)?.size ?? size;
  const repeats = axes.map((factors, axis) => {
    const size = dims?.[axis];
    const full = multiply(...factors.map(fullSize));
    const isWholeRole = factors.length < 2 && !factors[0]?.split;
    const isFull = size !== undefined && (!inference.symbols.isGiven(size) || inference.same(size, full));
    return isWholeRole || isFull ? 1 : sizeOf(full);
  });
  return dims && repeats.every((count) => count === 1) ? value : value.expand(repeats);
}

/** The same factors in the same order, on other axes. */
function regroup(value: Value, from: Axes, to: Axes, sizeOf: SizeSource): Value {
  if (sameAxes(from, to)) return value;
  const filled = (axes: Axes): Axes => axes.filter((factors) => factors.length);
  const empty = (axes: Axes): number[] => [...axes.keys()].filter((axis) => !axes[axis].length);
  if (sameAxes(filled(from), filled(to))) return value.squeeze(...empty(from)).unsqueeze(...empty(to));

  const sizeOfFactor = ({ id, size }: Factor): Value => {
    if (typeof size === 'number') return value.builder.ints([size]);
    const axis = from.findIndex((factors) => factors.some((factor) => factor.id === id));
    const others = totalSize(from[axis].filter((factor) => factor.id !== id));
    return typeof others !== 'number' ? sizeOf(size) : others === 1 ? value.dim(axis) : value.dim(axis).div(others);
  };
  const evident = to.map((factors, axis) => {
    const size = totalSize(factors);
    return typeof size === 'number' ? size : idsOf(factors) === idsOf(from[axis] ?? []) ? 0 : undefined;
  });
  const oneUnknown = evident.filter((size) => size === undefined).length === 1;
  const computed = (factors: readonly Factor[]): Operand =>
    oneUnknown ? -1 : factors.map(sizeOfFactor).reduce((a, b) => a.mul(b));
  return value.reshape(to.map((factors, axis) => evident[axis] ?? computed(factors)));
}

export const totalSize = (factors: readonly Factor[]): Sym => multiply(...factors.map((factor) => factor.size));
