import type { ValuesOf } from '../../core/attributes.js';
import { bandAttributes, sharedAttributes } from '../../core/definition.js';

export const attributes = { ...sharedAttributes, ...bandAttributes };

export type Values = ValuesOf<typeof attributes>;
