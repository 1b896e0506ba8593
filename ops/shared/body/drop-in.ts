// Padding and the exact fallback for an approximation that calls kernels, and so cannot stand in a branch.
import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs, PaddingValues } from '../../core/definition.js';
import { FlashAttn } from '../../methods/flash-attn/index.js';
import { firstQueryPosition } from './attention.js';
import { branchAll, mapTree } from './branches.js';
import { atLeast, atMost } from './indices.js';
import { masking } from './kernel-settings.js';
import { chooseEntries, countTrue, liveFirst, liveQueries } from './padding.js';
import { gatherTokens, inverseOrder, repeatHeads } from './tokens.js';

/** Tensors of the same batch size, none of them empty, whose live tokens come first. */
export interface Compacted {
  Q: Value;
  /** Only live rows: the last is repeated in place of padding. At a causal site that holds for Q as well. */
  K: Value;
  V: Value;
  /** How many are live, and of the queries at least one: int64 `[batch, 1, 1, 1]`. */
  queries: Value;
  keys: Value;
}

const liveCount = (live: Value): Value => countTrue(live, 2).cast('int64');

/** As `liveFirst`, with the last live position in place of the others. */
function liveOnly(live: Value): Value {
  const places = atMost(live.builder.range(live.dim(2)), atLeast(liveCount(live), 1).squeeze(3).sub(1));
  return liveFirst(live).apply('GatherElements', [places], { axis: 2 });
}

/** `keys` and `queries` say which are live: boolean `[batch, 1, tokens, 1]`. */
export function compact({ Q, K, V }: Inputs<Value>, keys: Value, queries: Value, { causal }: PaddingValues): Compacted {
  return {
    Q: gatherTokens(Q, (causal ? liveOnly : liveFirst)(queries)),
    K: gatherTokens(K, liveOnly(keys)),
    V: gatherTokens(V, liveOnly(keys)),
    queries: atLeast(liveCount(queries), 1),
    keys: liveCount(keys),
  };
}

/** Only the kernel calls stand outside branches. Where the shapes rule the approximation out, they get single numbers. */
export interface Approximation<Prepared> {
  /** Standard nodes, which give 4-D tensors in nested objects. */
  prepare(tokens: Compacted): Prepared;
  /** Makes the kernel calls. What it returns adds the standard nodes that make the output of them. */
  attend(prepared: Prepared): () => Value;
}

/**
 * Approximates the batch entries that have only padding and more than `budget` live keys. The rest are exact. At a causal
 * site, the padded queries of an approximated entry get zeros.
 */
export function approximateWithKernels<Prepared extends object>(
  inputs: Inputs<Value>,
  values: PaddingValues,
  budget: number,
  { prepare, attend }: Approximation<Prepared>,
): Value {
  const { Q, K, V, bias, mask, offset } = inputs;
  const b = Q.builder;
  const { keys, permitted, chosen } = chooseEntries(inputs, values, budget);
  const queries = (): Value => (values.causal ? keys : liveQueries(Q, keys, !!values.self_attention));
  const needed = permitted.and(keys.dim(0).greater(0));
  const prepared = branchAll(
    needed,
    // V has the heads of K if this runs, but ORT checks static shapes even if it never does.
    () => prepare(compact({ Q, K, V: repeatHeads(V, K) }, keys, queries(), values)),
    (like) => mapTree(like, ({ type }) => b.constant({ type, dims: [1, 1, 1, 1], data: [1] })),
  );
  const finish = attend(prepared);
  const restored = (): Value => {
    const output = gatherTokens(finish(), inverseOrder(liveFirst(queries())));
    return values.causal && (bias || mask) ? output.mul(keys.where(1, 0)) : output;
  };

  // Without these inputs the shapes decide for the whole batch, and one query can stand in for all.
  const mayDiffer = bias || mask || offset;
  const rest = mayDiffer ? hiding(chosen, inputs, values) : { Q: Q.slice(2, 0, needed.where(1, Q.dim(2))), K, V };
  const exact = callOperator(FlashAttn, rest, masking(values));
  return b.branch(
    needed,
    () => (mayDiffer ? chosen.where(restored(), exact) : restored()),
    () => exact,
  );
}

/** Gives these entries a bias of −∞, which kernels skip. A window would not do, as `mask_value` may be finite. */
function hiding(entries: Value, inputs: Inputs<Value>, { mask_mode, causal }: PaddingValues): Inputs<Value> {
  const { Q, K, V, mask, offset } = inputs;
  const bias = entries.where(-Infinity, inputs.bias ?? 0);
  if (mask_mode !== 'override') return { Q, K, V, bias, mask, offset };
  // In this mode the bias counts only at allowed keys, so all must be.
  return {
    Q,
    K,
    V,
    bias,
    mask: mask?.or(entries),
    offset: causal ? entries.where(K.dim(2), firstQueryPosition(inputs)) : undefined,
  };
}
