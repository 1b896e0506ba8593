import type { Value } from '../../builder/value.js';
import { type Inputs, paddingPenalty, type PaddingValues } from '../definition.js';
import { exactAttention, masked, transposed } from './attention.js';

/** Which tokens take part in an approximation: boolean `[batch, 1, tokens, 1]`. */
export interface Live {
  keys: Value;
  queries: Value;
}

/** The number of true elements along an axis. WebGPU has no int64 sums, and float32 counts exactly to 2^24. */
export const countTrue = (flags: Value, ...axes: number[]): Value => flags.cast('float32').sum(...axes);

/** For each token, how many live ones come before it. */
export function ranks(live: Value): Value {
  return live.cast('float32').apply('CumSum', [live.builder.scalar(2, 'int64')], { exclusive: 1 });
}

/** Approximates the batch entries that have only padding and more than `budget` live keys. The rest are exact. */
export function approximateLive(
  inputs: Inputs<Value>,
  attributes: PaddingValues,
  budget: number,
  approximate: (live: Live) => Value,
): Value {
  const { Q, K, V } = inputs;
  const b = Q.builder;
  const [bias, mask] = [inputs.bias, inputs.mask].map((x) => x?.expand([1, 1, 1, 1]));
  const given = [bias, mask].filter((x) => x !== undefined);
  const suitable = given.reduce((all, x) => all.and(x.dim(1).mul(x.dim(2)).equal(1)), K.dim(1).equal(V.dim(1)));

  // One row, whatever the shapes: the result is used only where they are suitable.
  const [biasRow, maskRow] = [bias, mask].map((x) => x?.slice(1, 0, 1).slice(2, 0, 1));
  const zeros = [Q, K, V].reduce((x, like) => x.expand([like.dim(0), 1, 1, K.dim(2)]), b.scalar(0));
  const penalty = masked(zeros, maskRow, biasRow, attributes);
  const keys = transposed(maskRow ? penalty.equal(0).and(maskRow) : penalty.equal(0));
  const others = countTrue(keys.or(transposed(penalty.atMost(paddingPenalty))).not(), 2);
  // Not by a Cast: the branch would share it, and ORT warns at load if a subgraph reads a Cast and its input.
  const enough = keys.where(1, 0).sum(2).greater(Math.max(budget, attributes.min_tokens));
  const possible = enough.and(others.equal(0)).and(suitable).and(Q.dim(2).greater(0));
  const chosen = attributes.causal ? possible.and(isWholePrompt(inputs)) : possible;

  const chosenCount = countTrue(chosen, 0, 1, 2, 3).reshape([1]);
  const unused = (): Value => b.scalar(0).reshape([1, 1, 1, 1]);
  const approximation = b.branch(
    chosenCount.greater(0),
    () => approximate({ keys, queries: liveQueries(Q, keys, !!attributes.self_attention) }),
    unused,
  );
  const allChosen = chosenCount.greater(0).and(chosenCount.equal(chosen.dim(0).cast('float32')));
  const exact = b.branch(allChosen, unused, () => exactAttention(inputs, attributes));
  return chosen.where(approximation, exact);
}

/** Decoding, and a prompt on top of a cache, stay exact. */
function isWholePrompt({ Q, K, offset }: Inputs<Value>): Value {
  const sameLength = Q.dim(2).equal(K.dim(2));
  return offset ? sameLength.and(offset.reshape([-1, 1, 1, 1]).equal(0)) : sameLength;
}

export function liveQueries(Q: Value, liveKeys: Value, selfAttention: boolean): Value {
  const all = (): Value => Q.builder.scalar(1, 'bool').expand([liveKeys.dim(0), 1, Q.dim(2), 1]);
  return selfAttention ? Q.builder.branch(Q.dim(2).equal(liveKeys.dim(2)), () => liveKeys, all) : all();
}
