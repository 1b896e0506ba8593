import { int, type ValuesOf } from '../../core/attributes.js';
import { scaleAttributes } from '../../core/definition.js';

export const attributes = {
  dilation: int(16, [1], 'A query sees the last token of each earlier block of this many'),
  window: int(0, [0], 'How many tokens just before its own it sees as well'),
  sink: int(4, [0], 'How many of the first tokens it sees as well'),
  ...scaleAttributes,
};

export type Values = ValuesOf<typeof attributes>;
