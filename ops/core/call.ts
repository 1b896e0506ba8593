import { Builder, type NodeSpec } from '../../builder/builder.js';
import { addFunction } from '../../builder/graph/functions.js';
import { raiseIrVersion } from '../../builder/graph/upgrade.js';
import { Model } from '../../builder/model.js';
import { encodeFunction } from '../../builder/onnx/codec.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import type { FunctionProto } from '../../builder/onnx/proto.js';
import type { Value } from '../../builder/value.js';
import { UsageError } from '../../common/errors.js';
import { mapValues } from '../../common/records.js';
import { resolveAttributes, type Settings } from './attributes.js';
import {
  domain,
  domainVersion,
  type Inputs,
  type Operator,
  type Outputs,
  outputsOf,
  type StateTensor,
} from './definition.js';
import { wrappedCall } from './nested-calls.js';

export const elementTypes = ['float32', 'float16'];

class BodyBuilder extends Builder {}

/** Adds a node of one of our operators, and its portable body to the model. */
export function callOperator(operator: Operator, inputs: Inputs<Value>, settings: Partial<Settings> = {}): Value {
  return callWithState(operator, inputs, settings).O;
}

/** The same, but gives every output by name: `O`, and others such as the next state. */
export function callWithState(
  operator: Operator,
  inputs: Inputs<Value>,
  settings: Partial<Settings> = {},
): Outputs<Value> {
  const values = resolveAttributes(operator.name, operator.attributes, settings);
  checkInputs(operator, inputs, values);
  const { builder } = inputs.Q;
  const { body, called, types } = portableBody(operator, inputs, values);
  raiseIrVersion(builder.model, 10);
  for (const each of [...called, body]) addFunction(builder.model, each);

  // A function's defaults never reach a kernel, so the node states every attribute.
  const attributes = mapValues(values, (value, name) =>
    operator.attributes[name].kind === 'float' ? { float: Number(value) } : value,
  );
  const call: NodeSpec = {
    opType: operator.name,
    domain,
    overload: body.overload,
    inputs: operator.inputs.map((name) => inputs[name]),
    attributes,
    outputs: types,
  };
  const outputs = builder instanceof BodyBuilder ? wrappedCall(builder, call) : builder.node(call);
  return Object.fromEntries(body.output.map((name, index) => [name, outputs[index]])) as Outputs<Value>;
}

/** The state tensors of a call: all that the operator has, or none. */
function stateOf({ state }: Operator, inputs: Inputs<Value>): readonly StateTensor[] {
  return state?.tensors.some(({ input }) => inputs[input]) ? state.tensors : [];
}

function checkInputs(operator: Operator, inputs: Inputs<Value>, values: Settings): void {
  const unknown = Object.keys(inputs).find((name) => inputs[name] && !operator.inputs.includes(name));
  if (unknown) throw new UsageError(`${operator.name} has no input "${unknown}"`);
  const missing = ['Q', 'K', 'V'].find((name) => !inputs[name]);
  if (missing) throw new UsageError(`${operator.name} needs the input "${missing}"`);
  const types = [inputs.Q, inputs.K, inputs.V].map((value) => value.type);
  if (!elementTypes.includes(types[0]) || new Set(types).size > 1) {
    throw new UsageError(`${operator.name}: Q, K and V must be all float32 or all float16, not ${types.join(', ')}`);
  }
  if (inputs.mask && inputs.mask.type !== 'bool') {
    throw new UsageError(`${operator.name}: mask must be bool, not ${inputs.mask.type}; pass numbers to add as bias`);
  }
  const { fitted } = operator;
  if (fitted && !inputs[fitted.inputs[0]]) {
    throw new UsageError(
      `${operator.name} needs the input "${fitted.inputs[0]}": pass one, or give rewrite samples (--data) to fit it to`,
    );
  }
  const lacking = stateOf(operator, inputs).find(({ input, type }) => inputs[input]?.type !== type);
  if (lacking) throw new UsageError(`${operator.name}: the state needs "${lacking.input}", of type ${lacking.type}`);
  const fault = operator.check?.(inputs, values);
  if (fault) throw new UsageError(`${operator.name}: ${fault}`);
  if (stateOf(operator, inputs).length && values.causal === 0) {
    throw new UsageError(`${operator.name}: state needs causal=1`);
  }
}

interface Portable {
  body: FunctionProto;
  /** The bodies of the operators that it calls. */
  called: FunctionProto[];
  /** Of its outputs. */
  types: ElementType[];
}

/**
 * A function cannot test for an absent input, and ORT inlines it at the model's opset whatever it imports. So each
 * combination of inputs, attributes and opset has an overload of its own, named by a hash of its content.
 */
function portableBody(operator: Operator, actual: Inputs<Value>, values: Settings): Portable {
  const { opset } = actual.Q.builder;
  const b = new BodyBuilder(Model.create(opset));
  const packed = String(values.packed ?? '');
  const swapIfPacked = (x: Value, name: string): Value =>
    name.length === 1 && packed.includes(name.toLowerCase()) ? x.transpose(0, 2, 1, 3) : x;

  const formal = Object.entries(actual).flatMap(([name, value]) => {
    if (!value) return [];
    const input = b.value(name, value.type);
    return [[name, swapIfPacked(value.type === 'float16' ? input.cast('float32') : input, name)]];
  });
  const form = stateOf(operator, actual).length ? operator.state! : operator;
  const { O, ...others } = outputsOf(form.body(Object.fromEntries(formal), values));
  const results = Object.entries({ O: swapIfPacked(O, 'O').cast(actual.Q.type), ...others });
  for (const [name, value] of results) b.rename(value, name);

  const called = b.model.proto.functions;
  const body: FunctionProto = {
    domain,
    name: operator.name,
    input: operator.inputs.slice(0, operator.inputs.findLastIndex((name) => actual[name]) + 1),
    output: results.map(([name]) => name),
    attribute: Object.keys(values),
    node: b.nodes,
    opsetImport: [{ domain: '', version: opset }, ...(called.length ? [{ domain, version: domainVersion }] : [])],
  };
  return {
    body: { ...body, overload: hash(encodeFunction(body)) },
    called,
    types: results.map(([, { type }]) => type),
  };
}

/** 64-bit FNV-1a. */
function hash(bytes: Uint8Array): string {
  let state = 0xcbf29ce484222325n;
  for (const byte of bytes) state = BigInt.asUintN(64, (state ^ BigInt(byte)) * 0x100000001b3n);
  return state.toString(36);
}
