import { choice, float, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, scaleAttributes } from '../../core/definition.js';

export const entmaxAttributes = {
  ...scaleAttributes,
  causal: bandAttributes.causal,
  // The exponent 1/(α − 1) magnifies rounding errors, and past 2 the search for τ is no longer convex.
  alpha: float(1.5, '1.01 to 2', (x) => x >= Math.fround(1.01) && x <= 2, 'Near 1 it is softmax, at 2 sparsemax'),
  window: int(0, [0], 'With a predictor, a query also keeps the keys within ⌊window / 2⌋ tokens of itself'),
  globals: int(0, [0], 'With a predictor, this many first tokens keep all their pairs'),
};

export const attributes = {
  ...entmaxAttributes,
  weights: choice(['entmax', 'relu'], "`relu` is not normalised, and also gives each row's sum of squares"),
};
export type Values = ValuesOf<typeof attributes>;
