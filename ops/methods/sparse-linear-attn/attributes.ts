import { choice, fraction, int, type ValuesOf } from '../../core/attributes.js';
import { paddingAttributes, scaleAttributes } from '../../core/definition.js';

export const attributes = {
  block: int(64, [1, 4096], 'Tokens in a block'),
  keep: fraction(0.05, 'Fraction of the key blocks that are critical'),
  drop: fraction(0.1, 'Fraction of the key blocks that are negligible'),
  scope: choice(['marginal', 'all'], 'Whether the linear branch reads the blocks between those, or every key'),
  self_attention: paddingAttributes.self_attention,
  ...scaleAttributes,
};

export type Values = ValuesOf<typeof attributes>;

/** Added to the linear branch's denominator. With `all` it is the released code's, and else only keeps 0 / 0 away. */
export const epsilonOf = ({ scope }: Values): number => (scope === 'all' ? 1e-5 : 1e-30);
