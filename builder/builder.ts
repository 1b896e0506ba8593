import { emptyGraph } from './graph/graph.js';
import { Model } from './model.js';
import type { Attributes } from './onnx/attribute-value.js';
import { encodeAttributes } from './onnx/attributes.js';
import { type ElementType, typeCode } from './onnx/element-type.js';
import { allNodes, type GraphProto, type NodeProto, type ValueInfoProto } from './onnx/proto.js';
import { encodeTensor, type Tensor } from './onnx/tensor.js';
import { type Ints, type Operand, Value } from './value.js';

/** A size, the name of a dynamic size, or undefined for an unknown one. */
export type DeclaredDim = number | string | undefined;

export interface NodeSpec {
  opType: string;
  domain?: string;
  /** Undefined leaves out an optional input. */
  inputs: readonly (Value | undefined)[];
  attributes?: Attributes;
  /** The type of each output. */
  outputs: readonly ElementType[];
}

/** @internal */
export function valueInfo(name: string, type: ElementType, dims?: readonly DeclaredDim[]): ValueInfoProto {
  const dim = dims?.map((size) => (typeof size === 'number' ? { dimValue: size } : { dimParam: size }));
  return { name, type: { tensorType: { elemType: typeCode(type), shape: dim && { dim } } } };
}

/** Whether a standard operator may give other results for the same inputs. */
export const isRandom = (opType: string): boolean => /^(Random|Bernoulli|Multinomial|Dropout)/.test(opType);

/** Collects nodes for a model. Asking twice for the same computation gives the same value. */
export class Builder {
  /** @internal */
  readonly nodes: NodeProto[] = [];
  readonly #known = new Map<string, Value>();
  readonly #renamed = new Set<string>();

  /** @internal */
  constructor(
    /** @internal */
    readonly model: Model,
    readonly opset: number = model.opset,
    /** @internal */
    readonly prefix: string = '',
  ) {}

  /** Refers to a value that exists already. @internal */
  value(name: string, type: ElementType): Value {
    return new Value(this, name, type);
  }

  /** Adds any node. */
  node(spec: NodeSpec): Value[] {
    const { opType, domain, inputs, attributes = {}, outputs } = spec;
    const values = outputs.map((type) => this.value(this.model.freshName(this.prefix + opType), type));
    const input = inputs.map((value) => value?.name ?? '');
    this.nodes.push({
      opType,
      domain,
      name: values[0].name,
      input: input.slice(0, input.findLastIndex(Boolean) + 1),
      output: values.map((value) => value.name),
      attribute: encodeAttributes(attributes),
    });
    if (domain) this.model.importDomain(domain, 1);
    return values;
  }

  /** Adds a standard node with one output, by default of the first input's type. @internal */
  op(
    opType: string,
    inputs: NodeSpec['inputs'],
    attributes: Attributes = {},
    type: ElementType = inputs[0]!.type,
  ): Value {
    const add = (): Value => this.node({ opType, inputs, attributes, outputs: [type] })[0];
    if (isRandom(opType)) return add();
    // JSON has no words for infinities, NaN and negative zero.
    const key = JSON.stringify([opType, inputs.map((value) => value?.name), attributes], (_, part) =>
      typeof part === 'number' ? (Object.is(part, -0) ? '-0' : String(part)) : part,
    );
    if (!this.#known.has(key)) this.#known.set(key, add());
    return this.#known.get(key)!;
  }

  /** A small constant. Weights go through `ModelBuilder.weight`. */
  constant(tensor: Tensor): Value {
    return this.op('Constant', [], { value: { tensor } }, tensor.type);
  }

  scalar(value: number, type: ElementType = 'float32'): Value {
    return this.constant({ type, dims: [], data: [value] });
  }

  ints(parts: Ints): Value {
    if (parts instanceof Value) return parts;
    if (parts.every((part) => typeof part === 'number')) {
      return this.constant({ type: 'int64', dims: [parts.length], data: parts });
    }
    return this.concat(
      parts.map((part) => (part instanceof Value ? part : this.ints([part]))),
      0,
    );
  }

  concat(parts: readonly Value[], axis: number): Value {
    return parts.length === 1 ? parts[0] : this.op('Concat', parts, { axis });
  }

  /** The int64 vector 0, 1, …, count − 1. `count` is a number or has one element. */
  range(count: Operand): Value {
    const limit = count instanceof Value ? count.reshape([]) : this.scalar(count, 'int64');
    return this.op('Range', [this.scalar(0, 'int64'), limit, this.scalar(1, 'int64')]);
  }

  /** An If node. Each branch may use the values made so far, and what it makes stays inside it. */
  branch(condition: Value, ifTrue: () => Value, ifFalse: () => Value): Value {
    const [then, otherwise] = [ifTrue, ifFalse].map((build) => this.#subgraph(build));
    const attributes = { then_branch: { graph: then.graph }, else_branch: { graph: otherwise.graph } };
    return this.node({ opType: 'If', inputs: [condition], attributes, outputs: [then.type] })[0];
  }

  /**
   * Makes a value available under a chosen name, without a copy if it was made here and has no such name yet.
   * @internal
   */
  rename(value: Value, name: string): void {
    const madeBy = (source: Value): number => this.nodes.findLastIndex((node) => node.output.includes(source.name));
    const source = this.#renamed.has(value.name) || madeBy(value) < 0 ? this.copy(value) : value;
    const renamed = (names: string[]): string[] => names.map((other) => (other === source.name ? name : other));
    for (const node of allNodes(this.nodes.slice(madeBy(source)))) {
      [node.input, node.output] = [renamed(node.input), renamed(node.output)];
    }
    Object.assign(source, { name: this.model.reserveName(name) });
    this.#renamed.add(name);
  }

  /** An Identity node of its own. @internal */
  copy(value: Value): Value {
    return this.node({ opType: 'Identity', inputs: [value], outputs: [value.type] })[0];
  }

  #subgraph(build: () => Value): { graph: GraphProto; type: ElementType } {
    const [nodeCount, knownCount] = [this.nodes.length, this.#known.size];
    const { name, type } = this.copy(build());
    for (const key of [...this.#known.keys()].slice(knownCount)) this.#known.delete(key);
    return {
      graph: { ...emptyGraph(name), node: this.nodes.splice(nodeCount), output: [valueInfo(name, type)] },
      type,
    };
  }
}

/** Builds a whole model. */
export class ModelBuilder extends Builder {
  constructor(opset = 17) {
    super(Model.create(opset));
  }

  input(name: string, type: ElementType, dims: readonly DeclaredDim[]): Value {
    this.model.proto.graph.input.push(valueInfo(this.model.reserveName(name), type, dims));
    return this.value(name, type);
  }

  weight(name: string, tensor: Tensor): Value {
    this.model.graph.addWeight(encodeTensor(tensor, this.model.reserveName(name)));
    return this.value(name, tensor.type);
  }

  /** ORT runs a model whose outputs have no `dims`, but the ONNX checker wants them. */
  output(name: string, value: Value, dims?: readonly DeclaredDim[]): void {
    this.rename(value, name);
    this.model.proto.graph.output.push(valueInfo(name, value.type, dims));
  }

  finish(): Model {
    for (const node of this.nodes.splice(0)) this.model.graph.append(node);
    return this.model;
  }
}
