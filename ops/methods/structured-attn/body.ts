import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import type { Values } from './attributes.js';
import { attendBilinear } from './bilinear.js';
import { attendByLevels } from './levels.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  return values.mode === 'levels' ? attendByLevels(inputs, values) : attendBilinear(inputs, values);
}
