import type { Operands } from '../tensors.js';
import { dependsOnKeyAlone } from './approximation.js';

/** For an operator whose mask may only be key padding. */
export function requirePadding(operands: Operands): void {
  if (!dependsOnKeyAlone(operands.mask)) operands.rejectShape('mask', '[batch, 1, 1, keys]');
}
