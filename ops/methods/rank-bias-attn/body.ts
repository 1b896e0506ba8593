import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { scaled } from '../../shared/body/attention.js';
import { masking } from '../../shared/body/kernel-settings.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import { FlashAttn } from '../flash-attn/index.js';
import { factorInputs, type Values } from './attributes.js';

export function body(inputs: Inputs<Value>, { window, frequencies, ...shared }: Values): Value {
  const { Q, K, V, bias, mask } = inputs;
  const [left, right] = inputs.hidden_weight
    ? network(inputs, window, frequencies)
    : factorInputs.map((name) => inputs[name]);
  const settings = masking(shared);
  if (!left || !right) return callOperator(FlashAttn, { Q, K, V, bias, mask }, settings);

  const widened = (x: Value, factors: Value): Value =>
    x.builder.concat([x, factors.expand([x.dim(0), x.dim(1), 1, 1])], 3);
  const rootOfRank = left.dim(-1).cast('float32').apply('Sqrt');
  const wide = { Q: widened(scaled(Q, shared), left.div(rootOfRank)), K: widened(repeatHeads(K, Q), right) };
  return callOperator(FlashAttn, { ...wide, V, bias, mask }, { ...settings, scale: 1 });
}

/** The factors of queries and of keys. With stored weights, ORT computes them once, as the model loads. */
function network(inputs: Inputs<Value>, side: number, frequencies: number): Value[] {
  const b = inputs.Q.builder;
  // The table is made here, in float64: the angles are too large for the sine of a GPU.
  const data = Array.from({ length: side }, (_, cell) => {
    const x = (2 * cell + 1) / side - 1;
    return [x, ...Array.from({ length: frequencies }, (_, l) => [Math.sin(2 ** l * x), Math.cos(2 ** l * x)]).flat()];
  }).flat();
  const table = b.constant({ type: 'float32', dims: [side, 1 + 2 * frequencies, 1], data });
  const [ofColumn, ofRow] = [0, 1].map((axis) => table.unsqueeze(axis).expand([side, side, 1, 1]));
  const features = b.concat([ofColumn, ofRow], 3).reshape([side * side, -1]);
  const hidden = features.matmul(inputs.hidden_weight!).add(inputs.hidden_bias!).apply('Relu');
  return [hidden.matmul(inputs.query_weight!), hidden.matmul(inputs.key_weight!)];
}
