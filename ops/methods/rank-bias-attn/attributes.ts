import { int, type ValuesOf } from '../../core/attributes.js';
import { sharedAttributes } from '../../core/definition.js';

export const attributes = {
  window: int(0, [0, 1024], "The side of the square window, in tokens. Needed with the network's weights."),
  frequencies: int(10, [0, 24], 'Octaves of sines and cosines that the network reads'),
  ...sharedAttributes,
};

export const factorInputs = ['query_factors', 'key_factors'];

export type Values = ValuesOf<typeof attributes>;
