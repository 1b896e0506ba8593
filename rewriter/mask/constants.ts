import type { ElementType } from '../../builder/onnx/element-type.js';
import type { Numbers } from '../../builder/onnx/tensor.js';
import { add, multiply, subtract, type Sym } from '../../builder/shapes/symbolic.js';
import { number, type Term, tryApply, where } from './term.js';

/** The element of a tensor at an index, given only for the axes longer than 1. */
export type Formula = (index: readonly Sym[]) => Term | undefined;

/** Recognises a constant tensor as uniform, as evenly spaced integers, or as a matrix with one band. */
export function formulaOf(type: ElementType, sizes: readonly number[], data: Numbers): Formula | undefined {
  const every = (expected: (flat: number) => number): boolean => {
    for (let flat = 0; flat < data.length; flat++) if (data[flat] !== expected(flat)) return false;
    return true;
  };
  if (every(() => data[0])) return data.length ? () => number(data[0]) : undefined;

  const step = data[1] - data[0];
  if (sizes.length === 1 && Math.abs(step) === 1 && every((flat) => data[0] + flat * step)) {
    return ([position]) => number(add(data[0], multiply(position, step)));
  }
  if (sizes.length !== 2) return undefined;

  const [rows, columns] = sizes;
  const onDiagonal = (diagonal: number): number => data[diagonal < 0 ? -diagonal * columns : diagonal];
  const diagonals = Array.from({ length: rows + columns - 2 }, (_, at) => at - rows + 1);
  const edges = diagonals.filter((diagonal) => onDiagonal(diagonal) !== onDiagonal(diagonal + 1));
  if (edges.length > 2 || !every((flat) => onDiagonal((flat % columns) - Math.floor(flat / columns)))) return undefined;
  return ([row, column]) =>
    edges.reduce<Term | undefined>(
      (before, edge) => {
        const beyond = tryApply('Greater', [number(subtract(column, row)), number(edge)], 'bool');
        return before && beyond && where(beyond, number(onDiagonal(edge + 1)), before, type);
      },
      number(onDiagonal(1 - rows)),
    );
}
