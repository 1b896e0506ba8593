import { Builder, type NodeSpec } from '../../builder/builder.js';
import { castLikeOpset } from '../../builder/graph/opset15.js';
import { Model } from '../../builder/model.js';
import { type ElementType, isFloat } from '../../builder/onnx/element-type.js';
import { DataType, type FunctionProto } from '../../builder/onnx/proto.js';
import type { Value } from '../../builder/value.js';
import { UsageError } from '../../common/errors.js';
import { mapValues } from '../../common/records.js';
import { resolveAttributes, type Settings } from './attributes.js';
import { type Inputs, type Operator, type Outputs, outputsOf, type StateTensor } from './definition.js';
import { storeBody } from './stored-body.js';

export const elementTypes = ['float32', 'float16'];

class BodyBuilder extends Builder {
  constructor(
    /** The model that stores this body, and those that it calls. */
    readonly host: Model,
    opset: number,
  ) {
    super(Model.create(opset));
  }
}

const hostOf = (builder: Builder): Model => (builder instanceof BodyBuilder ? builder.host : builder.model);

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
  const { body, types } = portableBody(operator, inputs, values);
  const absent = body.input.filter((name) => !inputs[name]);
  const { domain, seal } = storeBody(hostOf(builder), body, absent);

  // A function's defaults never reach a kernel, so the node states every attribute.
  const attributes = mapValues(values, (value, name) =>
    operator.attributes[name].kind === 'float' ? { float: Number(value) } : value,
  );
  const call: NodeSpec = {
    opType: operator.name,
    domain,
    inputs: operator.inputs.map((name) => inputs[name]),
    attributes: { ...attributes, ...seal },
    outputs: types,
  };
  const outputs = builder.node(call);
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
  /** Of its outputs. */
  types: ElementType[];
}

/**
 * A function cannot test for an absent input, and ORT inlines it at the model's opset whatever it imports. So each
 * combination of inputs, attributes and opset has a body of its own.
 */
function portableBody(operator: Operator, actual: Inputs<Value>, values: Settings): Portable {
  const { builder } = actual.Q;
  const b = new BodyBuilder(hostOf(builder), builder.opset);
  const packed = String(values.packed ?? '');
  const swapIfPacked = (x: Value, name: string): Value =>
    name.length === 1 && packed.includes(name.toLowerCase()) ? x.transpose(0, 2, 1, 3) : x;

  // A float16 converter changes the types around a function, but not in it. So a body takes either type, and gives
  // back what it got. ORT removes the casts that change nothing. No converter sees the calls inside a body.
  const followsTypes = b.opset >= castLikeOpset && !(builder instanceof BodyBuilder);
  const widened = (x: Value): Value => {
    if (x.type !== 'float32' || !followsTypes) return x.type === 'float16' ? x.cast('float32') : x;
    const cast = b.op('Cast', [x], { to: DataType.FLOAT });
    // ORT warns when it removes two casts of one tensor that a branch reads. A Reshape between them costs nothing.
    const isShared = Object.values(actual).filter((other) => other?.name === actual[x.name]!.name).length > 1;
    return isShared ? b.op('Reshape', [cast, cast.shape()]) : cast;
  };
  const typedLike = (x: Value, input: string): Value => {
    const { type } = actual[input]!;
    return followsTypes && isFloat(type) ? b.op('CastLike', [x, b.value(input, type)], {}, type) : x.cast(type);
  };

  const formal = Object.entries(actual).flatMap(([name, value]) =>
    value ? [[name, swapIfPacked(widened(b.value(name, value.type)), name)]] : [],
  );
  const state = stateOf(operator, actual);
  const form = state.length ? operator.state! : operator;
  const { O, ...others } = outputsOf(form.body(Object.fromEntries(formal), values));
  for (const { input, output } of state) others[output] = typedLike(others[output], input);
  const results = Object.entries({ O: typedLike(swapIfPacked(O, 'O'), 'Q'), ...others });
  for (const [name, value] of results) b.rename(value, name);

  const body: FunctionProto = {
    name: operator.name,
    input: operator.inputs.slice(0, operator.inputs.findLastIndex((name) => actual[name]) + 1),
    output: results.map(([name]) => name),
    attribute: Object.keys(values),
    node: b.nodes,
    opsetImport: b.model.proto.opsetImport,
  };
  return { body, types: results.map(([, { type }]) => type) };
}
