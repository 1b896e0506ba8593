import type { Values } from '../../methods/linear-attn/attributes.js';
import type { View } from '../engine/view.js';
import { recur } from '../primitives/recurrence.js';
import { describe, fits, floatTypes, type Operands, reject, viewAs } from '../tensors.js';
import type { Call } from './driver.js';
import { requirePadding } from './key-padding.js';

function logDecay(operands: Operands, name: string, side: View): View | undefined {
  const tensor = operands.get(name, floatTypes);
  if (!tensor) return undefined;
  const [{ dims }, full] = [tensor, [operands.batch, operands.q.heads, side.rows, side.columns]];
  if (dims.length !== 4 || !dims.every((size, axis) => (axis === 1 ? full[1] % size === 0 : fits(size, full[axis])))) {
    operands.rejectShape(name, `${describe(full)}, with any size 1 and any divisor of the heads`);
  }
  return viewAs(tensor, dims);
}

export function LinearAttn({ gpu, attention, operands, addOutput }: Call, { reverse }: Values): void {
  const { q, k, v, mask, output } = attention;
  if (!k.columns) reject('the channel count of Q', '1 or more', 0);
  requirePadding(operands);
  if (k.columns * v.columns > 2 ** 26) {
    reject('the state of a head', 'at most 2^26 elements', describe([k.columns, v.columns]));
  }
  const [past, shape] = [operands.get('past_state', ['float32']), [operands.batch, q.heads, k.columns, v.columns]];
  if (past && `${past.dims}` !== `${shape}`) {
    operands.rejectShape('past_state', `[batch, heads, channels, value channels] = ${describe(shape)}`);
  }
  recur(gpu, {
    ...{ q, k, v, mask, output, reverse },
    keyLogs: logDecay(operands, 'key_log_decay', k),
    valueLogs: logDecay(operands, 'value_log_decay', v),
    past: past && viewAs(past, shape),
    present: past && viewAs(addOutput('float32', shape), shape),
  });
}
