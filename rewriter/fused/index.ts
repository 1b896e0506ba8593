// The decomposers follow ORT's CPU provider, also where it departs from an operator's specification.
import type { Builder } from '../../builder/builder.js';
import type { NodeProto } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Value } from '../../builder/value.js';
import { FusedNode, type Spelling } from './fused-node.js';
import { groupQueryAttention } from './group-query.js';
import { decoderMaskedAttention, multiHeadAttention, projectingAttention } from './multi-head.js';
import { onnxAttention } from './onnx-attention.js';
import { quantisedAttention } from './quantised.js';

/**
 * Spells a fused attention node out in standard nodes, which are then matched like any other attention.
 * Gives a value for each output that the node has. Throws a Refusal for options that it cannot spell.
 */
export type Decomposer = (node: NodeProto, b: Builder, inference: Inference) => (Value | undefined)[];

function decomposer(spelling: Spelling): Decomposer {
  return (node, b, inference) => spelling.spell(new FusedNode(node, b, inference, spelling));
}

export const decomposers: Record<string, Decomposer> = {
  Attention: decomposer(onnxAttention),
  'com.microsoft.Attention': decomposer(projectingAttention),
  'com.microsoft.QAttention': decomposer(quantisedAttention),
  'com.microsoft.MultiHeadAttention': decomposer(multiHeadAttention),
  'com.microsoft.DecoderMaskedMultiHeadAttention': decomposer(decoderMaskedAttention),
  'com.microsoft.GroupQueryAttention': decomposer(groupQueryAttention),
};
