import { float, int, type ValuesOf } from '../../core/attributes.js';

export const attributes = {
  block: int(1, [1], 'The sources after the first are summed in runs of this many; 1 is the full form'),
  epsilon: float(1e-6, 'above 0', (x) => x > 0 && x < Infinity, "That of the model's RMS norm"),
};

export type Values = ValuesOf<typeof attributes>;
