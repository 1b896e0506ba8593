import { UsageError } from '../common/errors.js';
import * as catalog from './catalog.js';
import type { Operator } from './core/definition.js';

const rankOf = ({ exact, suits, needsTraining }: Operator): number => (needsTraining ? 3 : suits ? 2 : exact ? 0 : 1);

/** Exact ones first, then the drop-ins for any model, those for some, and those that need training; each by name. */
export const operators: readonly Operator[] = Object.values<Operator>(catalog).sort(
  (a, b) => rankOf(a) - rankOf(b) || (a.name.toLowerCase() < b.name.toLowerCase() ? -1 : 1),
);

export function findOperator(name: string): Operator {
  const found = operators.find((operator) => operator.name.toLowerCase() === name.toLowerCase());
  if (found) return found;
  throw new UsageError(`unknown operator "${name}"; choose from ${operators.map((op) => op.name).join(', ')}`);
}
