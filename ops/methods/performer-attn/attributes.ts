import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, scaleAttributes } from '../../core/definition.js';
import { seedAttribute } from '../../shared/random.js';

export const attributes = {
  mode: choice(['relu', 'cosine', 'positive'], 'The feature map; the last two estimate the softmax'),
  features: int(256, [0, 4096], 'Rows of the projection; 0, only with `relu`, means no projection'),
  ...seedAttribute,
  causal: bandAttributes.causal,
  ...scaleAttributes,
};

export type Values = ValuesOf<typeof attributes>;

/** What is added to each ReLU feature. */
export const reluOffset = 1e-3;

/** The shift of a state that holds no key. */
export const lowestShift = Math.fround(-1e30);
