// Checks the inputs that only VQAttn has.
import { paddingPenalty } from '../../core/definition.js';
import type { Values } from '../../methods/vq-attn/attributes.js';
import type { View } from '../engine/view.js';
import { describe, fits, floatTypes, type GpuTensor, type Operands, viewAs } from '../tensors.js';
import { dependsOnKeyAlone } from './approximation.js';
import type { Call } from './driver.js';

export interface State {
  /** Each code's mean, then the recent tokens. */
  keys: View;
  values: View;
  counts: View;
  length: View;
}

export interface VQInputs {
  codebook: View;
  metric?: View;
  localBias?: View;
  state?: { past: State; next: State };
}

function exactly(operands: Operands, name: string, axes: string, dims: number[]): GpuTensor {
  const tensor = operands.get(name, [name === 'past_length' ? 'int64' : 'float32']);
  if (!tensor || `${tensor.dims}` !== `${dims}`) operands.rejectShape(name, `[${axes}] = ${describe(dims)}`);
  return tensor;
}

/** Also allocates the next state. */
export function vqInputs(call: Call, values: Values): VQInputs {
  const operands: Operands = call.operands;
  const { batch, q, k } = operands;
  const perKeyHead = (name: string, axis: string, rows: number): View => {
    const dims = [k.heads, rows, k.columns];
    return viewAs(exactly(operands, name, `key heads, ${axis}, channels`, dims), [1, ...dims]);
  };
  const codebook = perKeyHead('codebook', 'codes', values.codes);
  const metric = operands.has('metric') ? perKeyHead('metric', 'channels', k.columns) : undefined;

  const bias = operands.get('local_bias', floatTypes);
  if (
    bias &&
    (bias.dims.length !== 4 || ![batch, q.heads, q.rows].every((size, axis) => fits(bias.dims[axis], size)))
  ) {
    operands.rejectShape('local_bias', '[batch or 1, heads or 1, queries or 1, distances]');
  }
  const hasState = ['keys', 'values', 'counts', 'length'].some((name) => operands.has(`past_${name}`));
  const state = hasState ? stateOf(call, values) : undefined;
  if (state || bias) requireWalkable(operands, values);
  return { codebook, metric, localBias: bias && viewAs(bias, bias.dims), state };
}

function stateOf({ operands, addOutput }: Call, { codes, block }: Values): VQInputs['state'] {
  const { batch, k, v } = operands;
  const [axes, dims] = ['batch, key heads, codes + 2 * block', [batch, k.heads, codes + 2 * block]];
  const past = [
    exactly(operands, 'past_keys', `${axes}, channels`, [...dims, k.columns]),
    exactly(operands, 'past_values', `${axes}, value channels`, [...dims, v.columns]),
    exactly(operands, 'past_counts', 'batch, key heads, codes', [batch, k.heads, codes]),
    exactly(operands, 'past_length', 'batch', [batch]),
  ];
  const views = ([keys, values, counts, length]: GpuTensor[]): State => ({
    keys: viewAs(keys, keys.dims),
    values: viewAs(values, values.dims),
    counts: viewAs(counts, [batch, k.heads, 1, codes]),
    length: viewAs(length, length.dims),
  });
  return { past: views(past), next: views(past.map(({ type, dims }) => addOutput(type, dims))) };
}

function requireWalkable({ q, k, v, bias, mask, offset }: Operands, { causal, mask_value }: Values): void {
  const rules = {
    'attribute causal must be 1': causal,
    'bias and offset must be absent': !bias && !offset,
    'mask must be [batch, 1, 1, keys]': dependsOnKeyAlone(mask),
    [`attribute mask_value must be ${paddingPenalty} or less`]: mask_value <= paddingPenalty,
    'Q and K must be the same tokens': q.rows === k.rows,
    'K and V must have the same head count': k.heads === v.heads,
    'K must have a head': k.heads > 0,
  };
  const broken = Object.entries(rules).find(([, holds]) => !holds);
  if (broken) throw new Error(`with state or local_bias, ${broken[0]}`);
}
