import { int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, layoutAttributes } from '../../core/definition.js';

export const bucketAttributes = {
  ...layoutAttributes,
  causal: bandAttributes.causal,
  bits: int(9, [0, 16], 'Bits in a hash, τ. It shapes the weights, so it is the one that the model was trained with'),
};
export type Values = ValuesOf<typeof bucketAttributes>;
