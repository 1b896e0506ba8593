// Chooses the portable body of exact attention at a site, so that stock ORT runs it as well as it ran the original.
import { indexFunctions } from '../../builder/graph/functions.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Value } from '../../builder/value.js';
import type { Inputs, Operator } from '../../ops/core/definition.js';
import { multiHeadBody, standardBody } from '../../ops/methods/flash-attn/fused-bodies.js';
import { FlashAttn } from '../../ops/methods/flash-attn/index.js';
import type { Site } from '../site.js';

// Of the inputs of the fused operators.
const biasIndex = 5;
const lengthsIndex = 6;

const isMultiHead = (node: NodeProto): boolean =>
  /^com\.microsoft\.(DecoderMaskedMultiHead|MultiHead|Q)?Attention$/.test(opName(node));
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
  const given = fused === site.node && /^(MultiHead)?Attention$/.test(fused.opType) && fused.input[biasIndex];
  const origin = !given ? 'none' : given === bias?.name ? 'same' : 'traced';
  return { ...FlashAttn, body: multiHeadBody({ heads, keyHeads, traits, mergesHeads }, origin) };
}
