// Which operators and settings are tried at a site.
import { UsageError } from '../../common/errors.js';
import type { Operator } from '../../ops/core/definition.js';
import type { Workload } from '../../ops/core/workload.js';
import { findOperator, operators } from '../../ops/index.js';
import { type Choice, refusalOf } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';

/** The operators with these names, or all that can be tuned. */
export function searchedOperators(names?: readonly string[]): Operator[] {
  const tunable = operators.filter(({ tuning }) => tuning);
  if (!names) return tunable;
  const remedy = `choose from ${tunable.map(({ name }) => name).join(', ')}`;
  if (!names.length) throw new UsageError(`the list of operators is empty; ${remedy}`);
  const named = names.map(findOperator);
  const untunable = named.find(({ tuning }) => !tuning);
  if (untunable) throw new UsageError(`${untunable.name} cannot be tuned; ${remedy}`);
  return tunable.filter((operator) => named.includes(operator));
}

/** What these operators' definitions offer for a site. */
export function candidatesAt(site: Site, workload: Workload, searched: readonly Operator[]): Choice[] {
  const offered = searched.flatMap(({ name, tuning }) =>
    tuning!.candidates(workload).map((set) => ({ op: name, set })),
  );
  return offered.filter((choice) => !refusalOf(site, choice));
}

/** Names a candidate, whatever was later fitted or measured for it. */
export const candidateKey = ({ op, set }: Choice): string => JSON.stringify([op, { ...set, min_tokens: undefined }]);

/** A threshold lets the data decide how many keys are computed, so sites of one shape take different times. */
export const timeDependsOnData = ({ set }: Choice): boolean => set?.threshold !== undefined;
