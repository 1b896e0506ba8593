import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { attentionLogits, exactAttention } from '../../shared/body/attention.js';
import type { Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const [O, logits] = [exactAttention(inputs, values), attentionLogits(inputs, values)];
  const top = logits.max(3);
  const logSums = logits.sub(top).apply('Exp').sum(3).apply('Log').add(top);
  return {
    O,
    log_sums: top
      .equal(-Infinity)
      .where(top, logSums)
      .expand([O.dim(0), 1, 1, 1]),
  };
}
