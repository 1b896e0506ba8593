// The legacy search finds just the sites that were found when plans had format 1. Those are numbered first, so that an
// index keeps its meaning. Whatever the rewriter learns to read must stay hidden from it: see `Inference.isLegacy`.
import { findAttribute, numberAttribute, stringAttribute } from '../builder/onnx/attributes.js';
import { type NodeProto, opName } from '../builder/onnx/proto.js';
import type { Inference } from '../builder/shapes/inference.js';

const groupQueryInputs = 11;

/** Whether the legacy search spells this fused node out. */
export function isLegacyFused(node: NodeProto, inference: Inference): boolean {
  const has = (...names: string[]): boolean => names.some((name) => findAttribute(node, name));
  const op = opName(node);
  if (op === 'Attention') return !has('left_window_size', 'right_window_size');
  if (op !== 'com.microsoft.GroupQueryAttention') return /^com\.microsoft\.(MultiHead)?Attention$/.test(op);

  if (node.input.slice(groupQueryInputs).some(Boolean) || has('q_norm_epsilon', 'k_norm_epsilon')) return false;
  if (['smooth_softmax', 'sliding_window_cache'].some((flag) => numberAttribute(node, flag) === 1)) return false;
  const hasWindow = (numberAttribute(node, 'local_window_size') ?? -1) >= 0;
  const hasPresents = !!node.output[1] && !!node.output[2];
  const isFloat32 = inference.facts(node.input[0]).type === 'float32';
  return !hasWindow || (isFloat32 && hasPresents && !numberAttribute(node, 'softcap'));
}

export const isLegacySoftmax = (node: NodeProto): boolean => ['Softmax', 'Div'].includes(opName(node));

/** Whether an Einsum names each axis of its operand and of its result. */
export const isLegacyTranspose = (einsum: NodeProto): boolean =>
  /^[a-z ]+->[a-z ]+$/i.test(stringAttribute(einsum, 'equation') ?? '');
