import type { GraphProto } from './proto.js';
import type { Tensor } from './tensor.js';

interface AttributeForms {
  int: number;
  ints: readonly number[];
  string: string;
  float: { float: number };
  floats: { floats: readonly number[] };
  tensor: { tensor: Tensor };
  /** @internal */
  graph: { graph: GraphProto };
}

/** A bare number is an integer attribute; write a float as `{ float: 1 }`. Undefined leaves the attribute out. */
export type AttributeValue = AttributeForms[keyof AttributeForms];

export type Attributes = Record<string, AttributeValue | undefined>;
