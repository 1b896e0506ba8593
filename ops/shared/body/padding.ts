// Key padding, and the choice between an approximation and exact attention that it leads to.
import type { Value } from '../../../builder/value.js';
import { type Inputs, paddingPenalty, type PaddingValues } from '../../core/definition.js';
import { exactAttention, masked } from './attention.js';
import { demand } from './demand.js';
import { sumsBefore, transposed } from './rows.js';
import { sortOrder } from './tokens.js';

/** Which tokens take part in an approximation: boolean `[batch, 1, tokens, 1]`. */
export interface Live {
  keys: Value;
  queries: Value;
}

/** The number of true elements along an axis. WebGPU has no int64 sums, and float32 counts exactly to 2^24. */
export const countTrue = (flags: Value, ...axes: number[]): Value => flags.cast('float32').sum(...axes);

/** For each token, how many live ones come before it. */
export const ranks = (live: Value): Value => sumsBefore(live.cast('float32'), 2);

/** Positions `[batch, 1, tokens]`, those of live tokens first. */
export const liveFirst = (live: Value): Value => sortOrder(live.where(0, 1).squeeze(3));

/** A mask as `[batch or 1, 1, 1, keys]`. One that varies between heads or queries fails when it runs. */
export function keyPadding(mask: Value, K: Value): Value {
  const full = mask.expand([1, 1, 1, K.dim(2)]);
  const isPadding = full.dim(1).mul(full.dim(2)).equal(1);
  return demand(full, isPadding, 'mask must be key padding, [batch, 1, 1, keys]').reshape([0, 1, 1, 0]);
}

/** Broadcasts to `[batch, 1, 1, keys]`. Any of Q, K and V may be the one that has the batch size. */
export const forEachKey = (x: Value, { Q, K, V }: Inputs<Value>): Value =>
  [Q, K, V].reduce((wider, like) => wider.expand([like.dim(0), 1, 1, K.dim(2)]), x);

interface Choice {
  /** The live keys. They mean something only for the chosen entries. */
  keys: Value;
  /** Whether the shapes permit an approximation: one element. */
  permitted: Value;
  /** `[batch, 1, 1, 1]` */
  chosen: Value;
}

/**
 * Chooses the batch entries that have only padding and more than `budget` live keys. A causal call must be a whole
 * prompt, or if `takesChunks`, the last of its tokens and more than `budget` of them.
 */
export function chooseEntries(
  inputs: Inputs<Value>,
  attributes: PaddingValues,
  budget: number,
  takesChunks = false,
): Choice {
  const { Q, K, V, offset } = inputs;
  const limit = Math.max(budget, attributes.min_tokens);
  const [bias, mask] = [inputs.bias, inputs.mask].map((x) => x?.expand([1, 1, 1, 1]));
  const past = (): Value => K.dim(2).sub(Q.dim(2));
  const isPrompt = (): Value => (takesChunks ? past().greater(-1).and(Q.dim(2).greater(budget)) : past().equal(0));
  const permitted = [
    ...[bias, mask].flatMap((x) => x?.dim(1).mul(x.dim(2)).equal(1) ?? []),
    K.dim(1).equal(V.dim(1)),
    K.dim(2).greater(limit),
    Q.dim(2).greater(0),
    ...(attributes.causal ? [isPrompt()] : []),
  ].reduce((all, next) => all.and(next));

  // One row, whatever the shapes: the result is used only where they permit it.
  const [biasRow, maskRow] = [bias, mask].map((x) => x?.slice(1, 0, 1).slice(2, 0, 1));
  const zeros = forEachKey(Q.builder.scalar(0), inputs);
  const penalty = masked(zeros, maskRow, biasRow, attributes);
  const keys = transposed(maskRow ? penalty.equal(0).and(maskRow) : penalty.equal(0));
  const others = countTrue(keys.or(transposed(penalty.lessOrEqual(paddingPenalty))).not(), 2);
  // Not by a Cast: a branch would share it, and ORT warns at load if a subgraph reads a Cast and its input.
  const chosen = keys.where(1, 0).sum(2).greater(limit).and(others.equal(0)).and(permitted);
  const areLast = attributes.causal ? offset?.reshape([-1, 1, 1, 1]).equal(past()) : undefined;
  return { keys, permitted, chosen: areLast?.and(chosen) ?? chosen };
}

/** Approximates the chosen batch entries. The rest are exact. */
export function approximateLive(
  inputs: Inputs<Value>,
  attributes: PaddingValues,
  budget: number,
  approximate: (live: Live) => Value,
  takesChunks = false,
): Value {
  const { Q } = inputs;
  const b = Q.builder;
  const { keys, chosen } = chooseEntries(inputs, attributes, budget, takesChunks);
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

export function liveQueries(Q: Value, liveKeys: Value, selfAttention: boolean): Value {
  const all = (): Value => Q.builder.scalar(1, 'bool').expand([liveKeys.dim(0), 1, Q.dim(2), 1]);
  return selfAttention ? Q.builder.branch(Q.dim(2).equal(liveKeys.dim(2)), () => liveKeys, all) : all();
}
