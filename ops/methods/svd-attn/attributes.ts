import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { paddingAttributes, sharedAttributes } from '../../core/definition.js';

export const attributes = {
  rank: int(16, [1, 128], 'Singular vectors to keep'),
  mode: choice(['channels', 'tokens'], "Narrower queries and keys, or the paper's pseudo-tokens, which need training"),
  ...paddingAttributes,
  ...sharedAttributes,
};

export type Values = ValuesOf<typeof attributes>;

/** The live keys up to which attention is exact. A model trained with the token form needs it at any length. */
export const budget = ({ mode, rank }: Values): number => (mode === 'tokens' ? 0 : rank);

export const probeCount = 256;
export const [ridge, leastRidge] = [1e-3, 1e-12];
