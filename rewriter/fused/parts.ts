// What all fused operators share. Tensors are [batch, heads, tokens, channels], or broadcast to the scores.
import { lowest } from '../../builder/onnx/element-type.js';
import type { Operand, Value } from '../../builder/value.js';
import { refuse } from '../refusal.js';
import type { FusedNode } from './fused-node.js';

/** Cuts the last axis into consecutive parts. */
export function cut(x: Value, widths: readonly number[]): Value[] {
  let end = 0;
  return widths.map((width) => x.slice(-1, end, (end += width)));
}

export const appended = (past: Value | undefined, fresh: Value): Value =>
  past ? past.builder.concat([past, fresh], 2) : fresh;

export const perEntry = (x: Value): Value => x.cast('int64').reshape([-1, 1, 1, 1]);
export const keyPositions = (K: Value): Value => K.builder.range(K.dim(2));

/** Allows the keys up to each query's position, `offset` being that of the first. `window` limits their number. */
export function causalMask(Q: Value, K: Value, offset: Operand, window?: number): Value {
  const [query, key] = [Q.builder.range(Q.dim(2)).unsqueeze(1).add(offset), keyPositions(K)];
  return window ? key.lessOrEqual(query).and(key.greater(query.sub(window))) : key.lessOrEqual(query);
}

export function allOf(...conditions: (Value | undefined)[]): Value | undefined {
  return conditions.reduce((all, next) => (all && next ? all.and(next) : (all ?? next)));
}

/** The addend that gives `value` to the keys which are not allowed. */
export const penalty = (allowed: Value | undefined, value = -Infinity): Value | undefined => allowed?.where(0, value);

/** For kernels to which the lowest float means "masked", even where a whole row has it. */
export const lowestAsInfinite = (bias: Value): Value => bias.lessOrEqual(lowest(bias.type)).where(-Infinity, bias);

export interface Attention {
  Q: Value;
  K: Value;
  V: Value;
  heads: number;
  keyHeads: number;
  channels: number;
  /** Added to the scores after the soft cap. */
  addends: (Value | undefined)[];
  /** Where it is false, the logit is −∞ even if the score is not a number. */
  inUse?: Value;
  /** Whether a row of −∞ gives zeros. Otherwise it gives NaN. */
  zeroesEmptyRows: boolean;
}

/** All but the output are float32, so that the scale is not rounded to float16. */
export type Stages = Record<'scores' | 'capped' | 'logits' | 'weights' | 'output', Value>;

/** Reads `scale` and `softcap` from the node, as all operators name them alike. */
export function attend(fused: FusedNode, attention: Attention): Stages {
  const { Q, K, V, heads, keyHeads, channels, addends, inUse, zeroesEmptyRows } = attention;
  if (!Number.isInteger(heads / keyHeads)) refuse(`its ${heads} heads cannot share ${keyHeads} key heads`);
  const repeated = (x: Value): Value =>
    heads === keyHeads
      ? x
      : x
          .unsqueeze(2)
          .expand([1, 1, heads / keyHeads, 1, 1])
          .reshape([0, heads, x.dim(2), x.dim(3)]);

  const [scale, softcap] = [fused.number('scale', 0) || channels ** -0.5, fused.number('softcap', 0)];
  const scores = Q.matmul(repeated(K).transpose(0, 1, 3, 2))
    .cast('float32')
    .mul(scale);
  const capped = softcap > 0 ? scores.div(softcap).apply('Tanh').mul(softcap) : scores;
  const biased = addends.reduce<Value>((sum, addend) => (addend ? sum.add(addend.cast('float32')) : sum), capped);
  const logits = inUse?.where(biased, -Infinity) ?? biased;
  const softmax = logits.softmax();
  const weights = zeroesEmptyRows ? fused.b.op('IsNaN', [softmax], {}, 'bool').where(0, softmax) : softmax;
  return { scores, capped, logits, weights, output: weights.cast(V.type).matmul(repeated(V)) };
}
