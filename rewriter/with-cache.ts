// A GroupQueryAttention that stays exact, or goes to int8, becomes one node: FlashAttnWithCache. That has the same
// inputs, outputs and attributes, and `precision`. Its portable body is the original node, so stock ORT loses nothing.
import { type Builder, valueInfo } from '../builder/builder.js';
import { encodeAttributes, numberAttribute, stringAttribute } from '../builder/onnx/attributes.js';
import { type NodeProto, opName, type ValueInfoProto } from '../builder/onnx/proto.js';
import { operatorNameOf, sealPrefix } from '../ops/core/format.js';
import { storeBody } from '../ops/core/stored-body.js';
import { withCacheName } from '../ops/kernels.js';
import { FlashAttn } from '../ops/methods/flash-attn/index.js';
import type { Choice } from './choice.js';
import { groupQueryAttention } from './fused/group-query.js';
import type { Site } from './site.js';

const original = { domain: 'com.microsoft', opType: 'GroupQueryAttention' };

export const isWithCache = (node: NodeProto): boolean => operatorNameOf(node) === withCacheName;

export const isGroupQuery = (node: NodeProto): boolean =>
  isWithCache(node) || opName(node) === opName({ ...node, ...original });

/** The GroupQueryAttention that one of our nodes stands for. Any other node is returned as it is. */
export function asOriginal(node: NodeProto): NodeProto {
  if (!isWithCache(node)) return node;
  const attribute = node.attribute.filter(({ name }) => name !== 'precision' && !name.startsWith(sealPrefix));
  return { ...node, ...original, attribute };
}

/** The site, which was found among the parts of a fused node, as that node's. */
export function siteOfFused(site: Site, node: NodeProto): Site {
  const own = { ...site, node, spelling: opName(node) };
  if (!isGroupQuery(node)) return own;
  const hasSinks =
    !!node.input[groupQueryAttention.inputs.indexOf('head_sink')] || numberAttribute(node, 'smooth_softmax') === 1;
  if (!isWithCache(node)) return { ...own, hasSinks };
  return { ...own, hasSinks, spelling: withCacheName, approximate: stringAttribute(node, 'precision') === 'int8' };
}

/** Whether one node can take the place of all that the site's fused node does. The kernel always writes the cache. */
export function fitsOneNode({ node, hasSinks }: Site, { op, heads, separateCache }: Choice): boolean {
  if (separateCache && !hasSinks) return false;
  return isGroupQuery(node) && op === FlashAttn.name && !heads && node.output.filter(Boolean).length === 3;
}

/** Makes that node, and stores its body. */
export function nodeWithCache(b: Builder, site: Site, { set }: Choice): NodeProto {
  const fused = asOriginal(site.node);
  const given = fused.input.slice(0, fused.input.findLastIndex(Boolean) + 1);
  const input = groupQueryAttention.inputs.slice(0, given.length);
  const output = ['output', 'present_key', 'present_value'];
  const attribute = [...fused.attribute, ...encodeAttributes({ precision: set?.precision ?? 'float32' })];
  const body = {
    name: withCacheName,
    input,
    output,
    attribute: attribute.map(({ name }) => name),
    node: [{ ...original, input: input.map((name, at) => given[at] && name), output, attribute: fused.attribute }],
    opsetImport: [
      { domain: '', version: b.opset },
      { domain: original.domain, version: 1 },
    ],
  };
  const absent = input.filter((_, at) => !given[at]);
  const { domain, seal } = storeBody(b.model, body, absent);
  return {
    domain,
    opType: withCacheName,
    name: fused.name,
    input: given,
    output: fused.output.slice(0, output.length),
    attribute: [...attribute, ...encodeAttributes(seal)],
  };
}

/** With a kernel registered, ORT no longer infers shapes through the body, and its optimiser needs them. */
export function shapesWithCache({ node, sizes, type }: Site): ValueInfoProto[] {
  const { heads, keyHeads, channels } = sizes as Record<keyof Site['sizes'], number>;
  const [output, ...presents] = node.output.filter(Boolean);
  return [
    valueInfo(output, type, [undefined, undefined, heads * channels]),
    ...presents.map((name) => valueInfo(name, type, [undefined, keyHeads, undefined, channels])),
  ];
}
