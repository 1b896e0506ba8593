import { type Operator, refuseUnlessPadding, sharedInputs } from '../definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const SVDAttn: Operator<typeof attributes> = {
  name: 'SVDAttn',
  summary: 'Attention on the leading singular vectors of the keys',
  paper: 'Zhang et al., SOLAR: SVD-Optimized Lifelong Attention for Recommendation',
  exact: false,
  inputs: [...sharedInputs, 'H'],
  attributes,
  refuse: refuseUnlessPadding,
  warn: ({ mode }) =>
    mode === 'tokens'
      ? 'mode=tokens changes the function at any rank, so it suits only a model trained with it; mode=channels approximates the original'
      : undefined,
  reference,
  body,
};
