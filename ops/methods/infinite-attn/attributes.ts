import { choice, float, type ValuesOf } from '../../core/attributes.js';
import { layoutAttributes, paddingAttributes } from '../../core/definition.js';

export const attributes = {
  ...layoutAttributes,
  mode: choice(['pure', 'linear'], 'ReLU scores over their Frobenius norm, or one row of weights for all queries'),
  gain: float(0.7, 'finite', Number.isFinite, 'Factor on the output, γ'),
  self_attention: paddingAttributes.self_attention,
};
export type Values = ValuesOf<typeof attributes>;

export const epsilon = 1e-6;
