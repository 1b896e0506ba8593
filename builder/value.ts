import type { Builder } from './builder.js';
import type { Attributes } from './onnx/attribute-value.js';
import { type ElementType, typeCode } from './onnx/element-type.js';

/** A number becomes a scalar constant of the other operand's type. */
export type Operand = Value | number;

/** A shape, or any other vector of int64, as one value or as a list of numbers and one-element vectors. */
export type Ints = Value | readonly Operand[];

const toTheEnd = 2 ** 63;

/** A tensor in a graph under construction. Its methods add standard nodes, spelled for the model's opset (11 on). */
export class Value {
  /** @internal */
  constructor(
    readonly builder: Builder,
    readonly name: string,
    readonly type: ElementType,
  ) {}

  /** Any standard operator with this value as its first input and a result of the same type. */
  apply(opType: string, others: readonly (Operand | undefined)[] = [], attributes: Attributes = {}): Value {
    return this.builder.op(opType, [this, ...others.map((other) => this.#like(other))], attributes);
  }

  add(other: Operand): Value {
    return this.apply('Add', [other]);
  }

  sub(other: Operand): Value {
    return this.apply('Sub', [other]);
  }

  mul(other: Operand): Value {
    return this.apply('Mul', [other]);
  }

  div(other: Operand): Value {
    return this.apply('Div', [other]);
  }

  matmul(other: Value): Value {
    return this.apply('MatMul', [other]);
  }

  and(other: Value): Value {
    return this.apply('And', [other]);
  }

  or(other: Value): Value {
    return this.apply('Or', [other]);
  }

  not(): Value {
    return this.apply('Not');
  }

  equal(other: Operand): Value {
    return this.#compare('Equal', other);
  }

  less(other: Operand): Value {
    return this.#compare('Less', other);
  }

  greater(other: Operand): Value {
    return this.#compare('Greater', other);
  }

  /** False for NaN. */
  lessOrEqual(other: Operand): Value {
    return this.builder.opset >= 12 ? this.#compare('LessOrEqual', other) : this.less(other).or(this.equal(other));
  }

  /** With this value as the condition. Two numbers give `type`. */
  where(ifTrue: Operand, ifFalse: Operand, type: ElementType = 'float32'): Value {
    const resultType = [ifTrue, ifFalse].find((branch) => branch instanceof Value)?.type ?? type;
    const [a, b] = [ifTrue, ifFalse].map((x) => (x instanceof Value ? x : this.builder.scalar(x, resultType)));
    // ORT has no Where for booleans.
    if (resultType === 'bool') return this.and(a).or(this.not().and(b));
    return this.builder.op('Where', [this, a, b], {}, resultType);
  }

  cast(type: ElementType): Value {
    return type === this.type ? this : this.builder.op('Cast', [this], { to: typeCode(type) }, type);
  }

  shape(): Value {
    return this.builder.op('Shape', [this], {}, 'int64');
  }

  /** The size of one axis, as a one-element vector. */
  dim(axis: number): Value {
    return this.shape().gather(this.builder.ints([axis]));
  }

  reshape(shape: Ints): Value {
    return this.apply('Reshape', [this.builder.ints(shape)]);
  }

  /**
   * For a tensor that may be empty. ORT would turn a lone computed size into a −1, which fails then; the Abs hides it.
   * @internal
   */
  reshapeExactly(shape: Ints): Value {
    return this.reshape(this.builder.ints(shape).apply('Abs'));
  }

  expand(shape: Ints): Value {
    return this.apply('Expand', [this.builder.ints(shape)]);
  }

  unsqueeze(...axes: number[]): Value {
    return axes.length ? this.#withAxes('Unsqueeze', 13, axes) : this;
  }

  squeeze(...axes: number[]): Value {
    return axes.length ? this.#withAxes('Squeeze', 13, axes) : this;
  }

  transpose(...perm: number[]): Value {
    return perm.every((axis, position) => axis === position) ? this : this.apply('Transpose', [], { perm });
  }

  slice(axis: number, start: Operand, end: Operand = toTheEnd): Value {
    const [starts, ends, axes] = [start, end, axis].map((bound) => this.builder.ints([bound]));
    return this.apply('Slice', [starts, ends, axes]);
  }

  /** A number picks one element and drops the axis. */
  gather(indices: Operand, axis = 0): Value {
    return this.apply('Gather', [indices instanceof Value ? indices : this.builder.scalar(indices, 'int64')], { axis });
  }

  // Reductions keep their axes, with size 1.
  sum(...axes: number[]): Value {
    return this.#withAxes('ReduceSum', 13, axes);
  }

  mean(...axes: number[]): Value {
    return this.#withAxes('ReduceMean', 18, axes);
  }

  max(...axes: number[]): Value {
    return this.#withAxes('ReduceMax', 18, axes);
  }

  min(...axes: number[]): Value {
    return this.#withAxes('ReduceMin', 18, axes);
  }

  /** The first, on a tie. */
  argMax(axis: number): Value {
    return this.builder.op('ArgMax', [this], { axis }, 'int64');
  }

  /** Over the last axis, the one case that means the same before and after opset 13. */
  softmax(): Value {
    return this.apply('Softmax', [], { axis: -1 });
  }

  #like(other: Operand | undefined): Value | undefined {
    return typeof other === 'number' ? this.builder.scalar(other, this.type) : other;
  }

  #compare(opType: string, other: Operand): Value {
    return this.builder.op(opType, [this, this.#like(other)], {}, 'bool');
  }

  /** `axes` turned from an attribute into an input at opset `since`. */
  #withAxes(opType: string, since: number, axes: number[]): Value {
    return this.builder.opset >= since
      ? this.apply(opType, [this.builder.ints(axes)])
      : this.apply(opType, [], { axes });
  }
}
