// Stores a portable body in a model, in a form that other tools can neither break nor confuse with another.
import { Builder } from '../../builder/builder.js';
import { raiseIrVersion } from '../../builder/graph/upgrade.js';
import { namesRead } from '../../builder/graph/graph.js';
import { Model } from '../../builder/model.js';
import { cloneMessage, encodeFunction } from '../../builder/onnx/codec.js';
import { allNodes, AttributeType, DataType, domainOf, type FunctionProto, toNumber } from '../../builder/onnx/proto.js';
import { domainVersion } from './definition.js';
import { freeDomain, isOurs, sealPrefix } from './format.js';

/** What a node needs to call a stored body. */
export interface BodyAddress {
  domain: string;
  /** One attribute, which the node must have besides the operator's. */
  seal: Record<string, number>;
}

/** The first IR version with model-local functions. */
const functionsIrVersion = 8;

/**
 * Adds the body to the model, unless it is there.
 * @param absent The body's inputs that the calling node leaves out.
 */
export function storeBody(model: Model, body: FunctionProto, absent: readonly string[]): BodyAddress {
  const hash = hashOf(encodeFunction(body), new TextEncoder().encode(absent.join()));
  const seal = sealPrefix + hash.toString(36);
  let stored = model.proto.functions.findLast(
    (other) => other.name === body.name && isOurs(other) && other.attribute?.includes(seal),
  );
  if (!stored) {
    stored = { ...sealed(body, seal, absent), domain: freeDomain(model, body.name, hash) };
    model.proto.functions = [...model.proto.functions, stored];
  }
  raiseIrVersion(model, functionsIrVersion);
  // ORT inlines a body under the model's imports.
  for (const entry of body.opsetImport) model.importDomain(domainOf(entry), toNumber(entry.version));
  model.importDomain(domainOf(stored), domainVersion);
  return { domain: domainOf(stored), seal: { [seal]: DataType.INT64 } };
}

/**
 * Passes the first input through a Slice that takes all of it, and which ORT removes. Its start, 0, is made so:
 *
 *   start = Cast([0], to: @body_HASH)            A node that was meant for another body lacks this, and does not load.
 *   start = Slice(start, [0], [1], bias)         For an absent input, which here is Slice's optional `axes`.
 *   start = Concat(start, Shape(offset)[0:0])    For an input that is given, but that the body does not need.
 *
 * onnxslim deletes a function's unread inputs, which would move the later ones out of their places.
 */
function sealed(body: FunctionProto, seal: string, absent: readonly string[]): FunctionProto {
  const opset = toNumber(body.opsetImport.find((entry) => domainOf(entry) === '')?.version);
  const b = new Builder(Model.create(opset), opset, 'seal/');
  const zero = b.ints([0]);

  let start = b.op('Cast', [zero]);
  b.nodes.at(-1)!.attribute = [{ name: 'to', type: AttributeType.INT, refAttrName: seal }];
  const needed = neededNames(body);
  for (const name of body.input.filter((input) => !needed.has(input))) {
    const input = b.value(name, 'int64');
    start = absent.includes(name)
      ? b.op('Slice', [start, zero, b.ints([1]), input])
      : b.concat([start, b.op('Slice', [input.shape(), zero, zero])], 0);
  }

  const [first] = body.input;
  const end = b.ints([2 ** 63]);
  const whole = b.op('Slice', [b.value(first, 'float32'), start, end, zero]);
  const nodes = cloneMessage(body.node);
  for (const node of allNodes(nodes)) node.input = node.input.map((name) => (name === first ? whole.name : name));
  return { ...body, attribute: [...(body.attribute ?? []), seal], node: [...b.nodes, ...nodes] };
}

/** The values that the body's outputs depend on. */
function neededNames(body: FunctionProto): Set<string> {
  const needed = new Set(body.output);
  for (const node of body.node.toReversed()) {
    if (!node.output.some((name) => needed.has(name))) continue;
    for (const name of namesRead(node)) needed.add(name);
  }
  return needed;
}

/** 64-bit FNV-1a, with the high half folded into the low bits, which choose the domain. */
function hashOf(...parts: Uint8Array[]): bigint {
  let state = 0xcbf29ce484222325n;
  for (const bytes of parts) {
    for (const byte of bytes) state = BigInt.asUintN(64, (state ^ BigInt(byte)) * 0x100000001b3n);
  }
  return state ^ (state >> 32n);
}
