import type { Attributes, AttributeValue } from './attribute-value.js';
import { type AttributeProto, AttributeType, type NodeProto, toNumber } from './proto.js';
import { encodeTensor } from './tensor.js';

export function encodeAttributes(attributes: Attributes): AttributeProto[] {
  return Object.entries(attributes).flatMap(([name, value]) => (value === undefined ? [] : [encode(name, value)]));
}

function encode(name: string, value: AttributeValue): AttributeProto {
  const integer = (x: number): number => {
    if (!Number.isSafeInteger(x)) throw new TypeError(`attribute ${name}: ${x} is no integer; write { float: ${x} }`);
    return x;
  };
  if (typeof value === 'number') return { name, type: AttributeType.INT, i: integer(value) };
  if (typeof value === 'string') return { name, type: AttributeType.STRING, s: new TextEncoder().encode(value) };
  if ('float' in value) return { name, type: AttributeType.FLOAT, f: value.float };
  if ('floats' in value) return { name, type: AttributeType.FLOATS, floats: [...value.floats] };
  if ('tensor' in value) return { name, type: AttributeType.TENSOR, t: encodeTensor(value.tensor) };
  if ('graph' in value) return { name, type: AttributeType.GRAPH, g: value.graph };
  return { name, type: AttributeType.INTS, ints: value.map(integer) };
}

export const findAttribute = (node: NodeProto, name: string): AttributeProto | undefined =>
  node.attribute.find((attribute) => attribute.name === name);

/** An integer or float attribute. */
export function numberAttribute(node: NodeProto, name: string): number | undefined {
  const found = findAttribute(node, name);
  return found && (found.type === AttributeType.FLOAT ? (found.f ?? 0) : toNumber(found.i));
}

export function intsAttribute(node: NodeProto, name: string): number[] | undefined {
  const found = findAttribute(node, name);
  return found && (found.ints ?? []).map(toNumber);
}

export function stringAttribute(node: NodeProto, name: string): string | undefined {
  const found = findAttribute(node, name);
  return found && new TextDecoder().decode(Uint8Array.from(found.s ?? []));
}

/** All the attributes of a node that has only numbers and strings. */
export function scalarAttributes(node: NodeProto): Record<string, number | string | undefined> {
  const read = ({ name, type }: AttributeProto) =>
    (type === AttributeType.STRING ? stringAttribute : numberAttribute)(node, name);
  return Object.fromEntries(node.attribute.map((attribute) => [attribute.name, read(attribute)]));
}
