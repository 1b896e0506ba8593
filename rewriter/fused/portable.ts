// Chooses the portable body of exact attention at a site, so that stock ORT runs it as well as it ran the original.
import { indexFunctions } from '../../builder/graph/functions.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Value } from '../../builder/value.js';
import type { Inputs, Operator } from '../../ops/core/definition.js';
import { multiHeadBody, type Original, standardBody } from '../../ops/methods/flash-attn/fused-bodies.js';
import { FlashAttn } from '../../ops/methods/flash-attn/index.js';
import type { Site } from '../site.js';

// Of the inputs of the fused operators.
const lengthsIndex = 6;
const maskInputs: Record<string, { mask: number; bias?: number }> = {
  'com.microsoft.Attention': { mask: 3, bias: 5 },
  'com.microsoft.DecoderMaskedMultiHeadAttention': { mask: 3 },
  'com.microsoft.MultiHeadAttention': { mask: 4, bias: 5 },
  'com.microsoft.QAttention': { mask: 5 },
};

const isMultiHead = (node: NodeProto): boolean => Object.hasOwn(maskInputs, opName(node));
const isStandard = (node: NodeProto): boolean => opName(node) === 'Attention';

/** The fused node that computes the site now, be it in the body that an earlier rewrite stored. */
function fusedNodeOf({ node, inference }: Site): NodeProto | undefined {
  const stored = node.opType === FlashAttn.name ? indexFunctions(inference.graph.model)(node)?.node : undefined;
  return (stored ?? [node]).find((each) => isMultiHead(each) || isStandard(each));
}

/** FlashAttn, with the body that suits the site. */
export function flashAttnFor(site: Site, { bias }: Inputs<Value>): Operator {
  const { attributes, sizes, traits } = site;
  const fused = fusedNodeOf(site);
  const { heads, keyHeads, valueHeads } = sizes;
  if (!fused || typeof heads !== 'number' || typeof keyHeads !== 'number' || valueHeads !== keyHeads) return FlashAttn;
  const isPacked = String(attributes.packed).includes('k');

  if (isStandard(fused)) {
    if (attributes.mask_value !== -Infinity || attributes.empty_rows !== 'zero') return FlashAttn;
    const body = standardBody({ heads, keyHeads, traits, mergesHeads: isPacked }, !!fused.input[lengthsIndex]);
    return { ...FlashAttn, body };
  }
  if (attributes.mask_mode !== 'add' || keyHeads !== heads) return FlashAttn;
  // ORT takes keys and values that are split into heads only if they are equally wide.
  const mergesHeads = isPacked || sizes.channels !== sizes.valueChannels;
  return { ...FlashAttn, body: multiHeadBody({ heads, keyHeads, traits, mergesHeads }, originalOf(site, fused, bias)) };
}

function originalOf({ node, inference }: Site, fused: NodeProto, siteBias: Value | undefined): Original {
  const at = maskInputs[opName(fused)];
  const hasMask = !!fused.input[at.mask];
  // On WebGPU this operator runs with a mask, but MultiHeadAttention does not. So there the mask joins the bias.
  if (hasMask && opName(fused) === 'com.microsoft.Attention') return { hasMask: false, bias: 'other' };
  const given = fused === node && at.bias !== undefined && fused.input[at.bias];
  if (!given) return { hasMask, bias: 'other' };
  if (given === siteBias?.name) return { hasMask, bias: 'same' };
  // Padding may move from the mask into the bias, and give it a batch axis that the original's lacks.
  const isHeadless = !hasMask && inference.facts(given).dims?.[1] === 1;
  return { hasMask, bias: isHeadless ? 'headless' : 'other' };
}
