// For operators that count positions: padding is taken out, so that live tokens stand where they would stand alone.
import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { demand } from './demand.js';
import { countTrue, keyPadding, liveFirst } from './padding.js';
import { positions, transposed } from './rows.js';
import { gatherTokens, inverseOrder } from './tokens.js';

export interface LiveTokens {
  /** How many are live: int64 `[batch or 1, 1, 1, 1]`. */
  count: Value;
  /** The key padding that goes with `toFront`, if there was any. */
  mask?: Value;
  /** Puts the live tokens of `[batch, heads, tokens, channels]` first, in their order, and zeros after them. */
  toFront(x: Value): Value;
  /** Undoes that, with zeros for the padding. */
  back(x: Value): Value;
}

/** The tokens of `like` that a `[batch, 1, 1, tokens]` mask allows. Without a mask nothing is moved or copied. */
export function liveTokens(given: Value | undefined, like: Value): LiveTokens {
  const tokens = like.dim(2);
  if (!given) return { count: tokens.reshape([1, 1, 1, 1]), toFront: (x) => x, back: (x) => x };
  const mask = keyPadding(given, like);
  const count = countTrue(mask, 3).cast('int64');
  const inFront = positions(tokens, 3).less(count);
  const order = liveFirst(transposed(mask));
  return {
    count,
    mask: inFront,
    toFront: (x) => transposed(inFront).where(gatherTokens(x, order), 0),
    back: (x) => transposed(mask).where(gatherTokens(x, inverseOrder(order)), 0),
  };
}

/** For a causal call, whose queries are the last tokens. The first live query stands at `keys.count − queries.count`. */
export function liveCausalTokens({ Q, K, mask }: Inputs<Value>): { keys: LiveTokens; queries: LiveTokens } {
  const first = K.dim(2).sub(Q.dim(2));
  const [keys, queries] = [liveTokens(mask, K), liveTokens(mask && keyPadding(mask, K).slice(3, first), Q)];
  const count = demand(queries.count, first.greater(-1), 'there must be no more queries than keys');
  return { keys, queries: { ...queries, count } };
}
