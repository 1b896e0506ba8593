import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { scaleAttributes } from '../../core/definition.js';

export const attributes = {
  window: int(512, [1], 'How many of the latest rows of `K` and `V` a query sees, its own included'),
  second_window: int(32, [1, 128], 'The same for `K2` and `V2`'),
  mode: choice(['trilinear', 'determinant'], 'How three vectors make a logit'),
  ...scaleAttributes,
};

export type Values = ValuesOf<typeof attributes>;
