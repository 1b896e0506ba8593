import { int, type ValuesOf } from '../../core/attributes.js';
import { layoutAttributes } from '../../core/definition.js';

export const attributes = {
  reverse: int(0, [0, 1], 'If 1, the state runs from the last token to the first'),
  ...layoutAttributes,
};

export type Values = ValuesOf<typeof attributes>;
