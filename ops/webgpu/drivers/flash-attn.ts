import { attendExactly } from '../primitives/attention/tokens.js';
import type { Call } from './driver.js';

export function FlashAttn({ gpu, attention }: Call): void {
  attendExactly(gpu, attention);
}
