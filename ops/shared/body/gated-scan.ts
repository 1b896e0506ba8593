import type { Value } from '../../../builder/value.js';
import { callWithState } from '../../core/call.js';
import { LinearAttn } from '../../methods/linear-attn/index.js';

/**
 * `y_t = g_t ⊙ y_{t−1} + (1 − g_t) ⊙ x_t` for each channel, which is linear attention with a key of one channel. `x`
 * and the logarithms of the gates are float32 `[batch, heads, tokens, channels]`. The state is the last `y`, as
 * `[batch, heads, 1, channels]`, and starts at zero.
 */
export function gatedScan(x: Value, logGates: Value, state?: Value): { y: Value; state: Value } {
  const b = x.builder;
  const ones = b.scalar(1).expand([x.dim(0), x.dim(1), x.dim(2), 1]);
  const { O, present_state } = callWithState(LinearAttn, {
    Q: ones,
    K: ones,
    V: x.mul(b.scalar(1).sub(logGates.apply('Exp'))),
    value_log_decay: logGates,
    past_state: state ?? b.scalar(0).expand([x.dim(0), x.dim(1), 1, x.dim(3)]),
  });
  return { y: O, state: present_state };
}
