import type { Builder } from '../../builder/builder.js';
import { numberAttribute } from '../../builder/onnx/attributes.js';
import type { NodeProto } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Sym } from '../../builder/shapes/symbolic.js';
import type { Value } from '../../builder/value.js';
import { elementTypes } from '../../ops/core/call.js';
import { dimsOf } from '../match/unknown.js';
import { refuse } from '../refusal.js';

/** What a decomposer understands of an operator. A node that uses anything more is refused. */
export interface Signature {
  inputs: readonly string[];
  /** The inputs after those, for the message that refuses them. */
  refusedInputs?: readonly string[];
  /** The input that has the attention's element type, if not the first. */
  typedBy?: string;
  outputs: number;
  attributes: readonly string[];
}

/** Reads a fused attention node, and refuses what cannot be known of it. */
export class FusedNode {
  constructor(
    readonly node: NodeProto,
    readonly b: Builder,
    readonly inference: Inference,
    readonly signature: Signature,
  ) {
    const { inputs, refusedInputs = [], outputs, attributes } = signature;
    const firstUsed = (names: string[], from: number): number => names.findIndex((name, at) => name && at >= from);
    const [input, output] = [firstUsed(node.input, inputs.length), firstUsed(node.output, outputs)];
    const attribute = node.attribute.find(({ name }) => !attributes.includes(name));
    if (input >= 0) refuse(`its input ${refusedInputs[input - inputs.length] ?? input} is not supported`);
    if (output >= 0) refuse(`its output ${output} is not supported`);
    if (attribute) refuse(`its attribute ${attribute.name} is not supported`);
    const { type } = this.input(signature.typedBy ?? inputs[0]);
    if (!elementTypes.includes(type)) refuse(`its element type is ${type}, not float32 or float16`);
  }

  /** An input, which must have one of these ranks if any are given. */
  optional(name: string, ...ranks: number[]): Value | undefined {
    const source = this.#source(name);
    if (!source) return undefined;
    const { type = refuse(`the type of its input ${name} is unknown`) } = this.inference.facts(source);
    if (ranks.length && !ranks.includes(this.rank(name))) refuse(`its input ${name} has rank ${this.rank(name)}`);
    const value = this.b.value(source, type);
    const claims = this.#claims(name);
    return claims.some(Boolean) ? value.reshape(claims) : value;
  }

  input(name: string, ...ranks: number[]): Value {
    return this.optional(name, ...ranks) ?? refuse(`it has no input ${name}`);
  }

  dims(name: string): readonly Sym[] {
    const claims = this.#claims(name);
    return dimsOf(this.inference, this.#source(name), `its input ${name}`).map((size, axis) => claims[axis] || size);
  }

  rank(name: string): number {
    return this.dims(name).length;
  }

  fixedSize(name: string, axis: number): number {
    const size = this.dims(name).at(axis);
    return typeof size === 'number' ? size : refuse(`its input ${name} has no fixed size on axis ${axis}`);
  }

  /** The size of a head, for an input whose last axis holds this many. */
  channels(name: string, heads: number): number {
    const channels = this.fixedSize(name, -1) / heads;
    return Number.isInteger(channels) ? channels : refuse(`its input ${name} does not divide into ${heads} heads`);
  }

  /** Whether two inputs are equally long. Packed or not, tokens are the last axis but one. */
  sameTokens(first: string, second: string): boolean {
    return this.inference.same(this.dims(first).at(-2)!, this.dims(second).at(-2)!);
  }

  /**
   * The key, if it is as long as the query. Where only annotations say so, it is reshaped to that length, which fails
   * if they are wrong.
   */
  keyLikeQuery(): Value | undefined {
    const key = this.input('key');
    if (this.sameTokens('query', 'key')) return key;
    const [ofQuery, ofKey] = ['query', 'key'].map((name) => this.inference.declaredSize(this.#source(name), -2));
    if (!ofQuery || ofQuery !== ofKey) return undefined;
    const leading = Array<number>(this.rank('key') - 2).fill(0);
    return key.reshapeExactly([...leading, this.input('query').dim(1), 0]);
  }

  /** The attribute is required unless there is a fallback. */
  number(name: string, fallback?: number): number {
    return numberAttribute(this.node, name) ?? fallback ?? refuse(`it has no attribute ${name}`);
  }

  /** A number of heads. */
  count(name: string): number {
    const count = this.number(name);
    return Number.isSafeInteger(count) && count > 0 ? count : refuse(`its ${name} is ${count}`);
  }

  /** ORT takes any value but 1 for false. */
  flag(name: string): boolean {
    return this.number(name, 0) === 1;
  }

  refuseFlags(...names: string[]): void {
    for (const name of names) if (this.flag(name)) refuse(`its attribute ${name} is not supported`);
  }

  /** The past keys and values, if any. Without the present outputs, ORT ignores them or gives garbage, by version. */
  past(): [Value, Value] | [] {
    if (!this.#source('past_key') && !this.#source('past_value')) return [];
    if (!this.node.output[1] || !this.node.output[2]) refuse('it has a past but no present outputs');
    return [this.input('past_key', 4), this.input('past_value', 4)];
  }

  /**
   * The heads and channels of Q, K or V that only an annotation gives, and 0 for other axes. They may be used, since
   * the input is reshaped to them, which fails if they are wrong.
   */
  #claims(name: string): number[] {
    const claims = /^(query|key|value|Q|K|V)$/.test(name) ? this.inference.claims(this.#source(name)) : [];
    const tokens = claims.length - 2;
    return claims.map((size, axis) => (axis === 0 || axis === tokens ? 0 : size));
  }

  #source(name: string): string {
    return this.node.input[this.signature.inputs.indexOf(name)] ?? '';
  }
}

/** An operator, written in standard nodes. */
export interface Spelling extends Signature {
  /** Gives a value for each output that the node has. */
  spell(fused: FusedNode): (Value | undefined)[];
}
