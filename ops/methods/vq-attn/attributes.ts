import { int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, type Inputs, paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { nearFieldAttributes } from '../../shared/near-field.js';

export const attributes = {
  codes: int(64, [1, 4096], 'Rows of the codebook'),
  block: int(512, [1, 8192], 'When causal, a query sees its own block of keys and the one before, besides the codes'),
  quantize: int(0, [0, 1], 'If 1, every key becomes its codeword, as in the paper; if 0, local keys stay as they are'),
  ...nearFieldAttributes,
  ...paddingAttributes,
  causal: bandAttributes.causal,
  ...sharedAttributes,
};

export type Values = ValuesOf<typeof attributes>;

/** The live keys up to which attention is exact. A model trained with quantised keys needs them at any length. */
export const budget = ({ quantize, causal, block, codes }: Values): number =>
  quantize ? 0 : causal ? 2 * block : codes;

/** Exact attention knows nothing of state or a local bias, so it never stands in for a call that has them. */
export const mustWalk = <T>(inputs: Inputs<T>): boolean => !!(inputs.past_length ?? inputs.local_bias);
