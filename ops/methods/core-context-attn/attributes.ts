import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { scaleAttributes } from '../../core/definition.js';

export const attributes = {
  mode: choice(['paper', 'joint'], 'Two softmaxes that `alpha` mixes, or one over both cores and tokens'),
  group_size: int(16, [1, 4096], 'Tokens that are pooled into one core'),
  window: int(1024, [1, 2 ** 30], 'Recent tokens that a query sees as they are'),
  ...scaleAttributes,
};

export type Values = ValuesOf<typeof attributes>;

export const defaultAlpha = 0.5;

/** The state keeps so many tokens: a window, and the rest of the group in which it starts. */
export const reachOf = ({ group_size, window }: Values): number => window + group_size - 1;
