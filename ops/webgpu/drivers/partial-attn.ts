import { attendExactly } from '../primitives/attention/tokens.js';
import { reject, viewAs } from '../tensors.js';
import type { Call } from './driver.js';

export function PartialAttn({ gpu, attention, operands, addOutput }: Call): void {
  if (!attention.v.columns) reject('the channel count of V', '1 or more', 0);
  const shape = [operands.batch, attention.q.heads, attention.q.rows, 1];
  attendExactly(gpu, { ...attention, logSums: viewAs(addOutput('float32', shape), shape), emptyLogsAreInfinite: true });
}
