// How our nodes are named in a file. docs/file-format.md has the reasons.
//
//   ai.attnpack.3  :: FlashAttn   calls the function of that domain and name, or the kernel that hides it
//   ai.attnpack.12 :: FlashAttn   the same operator, with another portable body
//   ai.attnpack    :: FlashAttn   format 1, where `overload` told the bodies apart; or a node without a body
import type { Model } from '../../builder/model.js';
import { scalarAttributes } from '../../builder/onnx/attributes.js';
import type { FunctionProto, NodeProto } from '../../builder/onnx/proto.js';
import type { Settings } from './attributes.js';
import { domain } from './definition.js';

/**
 * How many numbered domains the native library serves when its host does not say which ones the model uses, as with
 * Python's `register_custom_ops_library`. registry.cc has the same figures.
 */
const defaultDomains = 16;
const defaultFlashDomains = 64;

/** Starts the name of the attribute that ties a node to one body. The body's hash follows. */
export const sealPrefix = 'body_';

/** A node or a function. */
interface InDomain {
  domain?: string | null;
}

export const numberedDomain = (number: number): string => `${domain}.${number}`;

export function domainNumber(item: InDomain): number | undefined {
  const digits = /^ai\.attnpack\.(\d{1,9})$/.exec(item.domain ?? '')?.[1];
  return digits === undefined ? undefined : Number(digits);
}

/** Whether a node or a function is one of our operators, in any format. */
export const isOurs = (item: InDomain): boolean => item.domain === domain || domainNumber(item) !== undefined;

/** The name of the operator that a node is, if it is one of ours. */
export const operatorNameOf = (node: NodeProto): string | undefined => (isOurs(node) ? node.opType : undefined);

/** Whether a host must name this function's domain for the native library to put a kernel in its place. */
export function isBeyondDefaultDomains(body: FunctionProto): boolean {
  return (domainNumber(body) ?? 0) >= (body.name === 'FlashAttn' ? defaultFlashDomains : defaultDomains);
}

/** The operator's attributes, as one of our nodes states them. */
export function statedSettings(node: NodeProto): Partial<Settings> {
  return Object.fromEntries(Object.entries(scalarAttributes(node)).filter(([name]) => !name.startsWith(sealPrefix)));
}

/**
 * A domain in which the model has no function of this name. The search starts where the body's hash points, so that
 * two models seldom give one name to different bodies. It leaves the default domains only when they are all taken.
 */
export function freeDomain(model: Model, name: string, hash: bigint): string {
  const taken = new Set(model.proto.functions.filter((body) => body.name === name).map(domainNumber));
  const start = Number(hash % BigInt(defaultDomains));
  for (let step = 0; ; step++) {
    const number = step < defaultDomains ? (start + step) % defaultDomains : step;
    if (!taken.has(number)) return numberedDomain(number);
  }
}
