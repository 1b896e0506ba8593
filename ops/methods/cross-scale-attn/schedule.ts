// What both schemes need to know of the schedule.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { type Scale, scalesOf, type Values } from './attributes.js';

/** A half goes to the even neighbour, as in PyTorch. */
export const roundToEven = (x: number): number => (x % 1 === 0.5 ? 2 * Math.round(x / 2) : Math.round(x));

/** A scale beyond the dense ones. */
export interface SparseScale extends Scale {
  /** The scales up to and including it. */
  seen: Scale[];
  sinkKeys: number;
}

export function sparseScales({ scales, dense_scales, sink_scales }: Values): SparseScale[] {
  const all = scalesOf(scales);
  return all.slice(dense_scales).map((scale, at) => {
    const seen = all.slice(0, dense_scales + at + 1);
    return { ...scale, seen, sinkKeys: seen.slice(0, sink_scales).at(-1)?.end ?? 0 };
  });
}

/** Whether a call has the queries of this scale, and the keys up to its end. */
export const isAt = ({ Q, K }: Inputs<Value>, { tokens, end }: Scale): Value =>
  Q.dim(2).equal(tokens).and(K.dim(2).equal(end));

/** The table of the call's scale, or `otherwise` if it is none of these. */
export function tableAt(
  inputs: Inputs<Value>,
  [scale, ...others]: readonly SparseScale[],
  table: (scale: SparseScale) => Tensor,
  otherwise: Tensor,
): Value {
  const b = inputs.Q.builder;
  if (!scale) return b.constant(otherwise);
  return b.branch(
    isAt(inputs, scale),
    () => b.constant(table(scale)),
    () => tableAt(inputs, others, table, otherwise),
  );
}
