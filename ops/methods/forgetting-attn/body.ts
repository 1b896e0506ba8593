import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { exactAttention, queryPositions } from '../../shared/body/attention.js';
import { positions, runningSums } from '../../shared/body/rows.js';
import { leastLogGate, type Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  const biases = [inputs.bias, inputs.log_gates && decayOf(inputs.log_gates, inputs)].filter((x) => x !== undefined);
  const bias = biases.length > 1 ? biases[0].add(biases[1]) : biases[0];
  return exactAttention({ ...inputs, bias }, { ...values, causal: 1 });
}

/** Each row is summed back from its own query, since differences of one running sum would lose their digits. */
function decayOf(logGates: Value, inputs: Inputs<Value>): Value {
  const logs = logGates.apply('Clip', [leastLogGate, 0]).unsqueeze(2);
  const passed = positions(inputs.K.dim(2), 3).greater(queryPositions(inputs)).where(0, logs);
  return runningSums(passed, 3, { exclusive: 1, reverse: 1 });
}
