// The settings that a body passes on to the kernels that it calls.
import type { Settings } from '../../core/attributes.js';
import { sharedAttributes, type SharedValues } from '../../core/definition.js';

/** Those by which a call scores as the operator does. */
export const scoring = ({ scale, softcap }: SharedValues): Settings => ({ scale, softcap });

/** The same with its masks and causality. Layout is left out, as a body's tensors are never packed. */
export function masking(values: SharedValues): Settings {
  const shared = Object.entries(values).filter(([name]) => name in sharedAttributes);
  return { ...Object.fromEntries(shared), packed: '', causal: values.causal ?? 0 };
}
