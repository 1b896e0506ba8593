import { float, type ValuesOf } from '../../core/attributes.js';
import { sharedAttributes } from '../../core/definition.js';

/** A gate of 0 would give ∞ − ∞ in the running sums. */
export const leastLogGate = -1000;

export const attributes = {
  epsilon: float(
    4.54e-5,
    '0 or more, and below 1',
    (weight) => weight >= 0 && weight < 1,
    'The most weight that the skipped keys of a query can have together; 0 skips none',
  ),
  score_bound: float(
    0,
    '0 or more',
    (bound) => bound >= 0 && bound < Infinity,
    'A promise that no scaled product is larger in size; 0 measures a bound in each call',
  ),
  ...sharedAttributes,
};

export type Values = ValuesOf<typeof attributes>;
