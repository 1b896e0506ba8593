import type { View } from '../engine/view.js';
import { attendExactly } from '../primitives/attention/tokens.js';
import { findFirstKeys, sumLogGates } from '../primitives/forgetting.js';
import { describe, fits, floatTypes, reject, viewAs } from '../tensors.js';
import type { Call } from './driver.js';

/** Beyond any score that can be told from infinity, and still far from overflow. */
const unbounded = 1e37;

export function ForgettingAttn(call: Call, { epsilon, score_bound }: { epsilon: number; score_bound: number }): void {
  const { gpu, attention } = call;
  const { q, k, bias, mask, softcap, window } = attention;
  const gates = gatesOf(call);
  const a = { ...attention, window: { ...window, right: 0 }, gateSums: gates && sumLogGates(gpu, gates) };
  const prunes = epsilon && (gates || bias) && q.rows && k.rows && [bias, mask].every((x) => !x || x.rows <= 1);
  const margin = {
    scoreBound: Math.min(score_bound || softcap || unbounded, unbounded),
    measures: !score_bound,
    logOdds: Math.log(k.rows / epsilon),
  };
  attendExactly(gpu, { ...a, firstKeys: prunes ? findFirstKeys(gpu, a, margin) : undefined });
}

function gatesOf({ operands, attention: { q, k, maskValue } }: Call): View | undefined {
  const gates = operands.get('log_gates', floatTypes);
  if (!gates) return undefined;
  const [batch, heads, keys] = gates.dims;
  if (gates.dims.length !== 3 || !fits(batch, operands.batch) || !fits(heads, q.heads) || keys !== k.rows) {
    operands.rejectShape('log_gates', `${describe([operands.batch, q.heads, k.rows])}, or 1 for batch or heads`);
  }
  if (maskValue > -Infinity) reject('attribute mask_value', '-inf with log_gates', 'finite');
  return viewAs(gates, [batch, heads, 1, keys]);
}
