import { choice, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, sharedAttributes } from '../../core/definition.js';

export const attributes = {
  ...sharedAttributes,
  ...bandAttributes,
  precision: choice(['float32', 'int8'], 'With `int8`, a kernel may round the factors of both products to 8 bits'),
};

export type Values = ValuesOf<typeof attributes>;
