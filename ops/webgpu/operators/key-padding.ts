import { type Operands, reject } from '../tensors.js';
import { dependsOnKeyAlone } from './approximation.js';

/** For an operator that takes no bias, and as its mask only key padding. */
export function requirePadding(operands: Operands): void {
  if (operands.bias) reject('input bias', 'absent', 'given');
  if (!dependsOnKeyAlone(operands.mask)) operands.rejectShape('mask', '[batch, 1, 1, keys]');
}
