// Padding and the exact fallback for an approximation that calls kernels, and so cannot stand in a branch.
import type { Operand, Value } from '../../builder/value.js';
import type { Settings } from '../attributes.js';
import { callOperator } from '../call.js';
import { type Inputs, type PaddingValues, sharedAttributes } from '../definition.js';
import { FlashAttn } from '../flash-attn.js';
import { chooseEntries, countTrue, liveQueries } from './padding.js';
import { gatherTokens, sortOrder } from './tokens.js';

/** Tensors of the same batch size, none of them empty, whose live tokens come first. */
export interface LiveTokens {
  Q: Value;
  /** Only live rows: the last is repeated in place of padding. At a causal site that holds for Q as well. */
  K: Value;
  V: Value;
  /** How many are live: int64 `[batch, 1, 1, 1]`. */
  queries: Value;
  keys: Value;
}

// Min and Max take no integers before opset 12.
export const lesser = (x: Value, limit: Operand): Value => x.greater(limit).where(limit, x);
export const greater = (x: Value, limit: Operand): Value => x.less(limit).where(limit, x);

/** The settings by which a kernel call scores as the operator does. */
export const scoring = ({ scale, softcap }: PaddingValues): Settings => ({ scale, softcap });

/** The same with its masks and causality. Layout is left out, as a body's tensors are never packed. */
export function masking(values: PaddingValues): Settings {
  const shared = Object.entries(values).filter(([name]) => name in sharedAttributes);
  return { ...Object.fromEntries(shared), packed: '', causal: values.causal ?? 0 };
}

export const liveCount = (live: Value): Value => greater(countTrue(live, 2).cast('int64'), 1);

/** Positions `[batch, 1, tokens]`, those of live tokens first. */
const liveFirst = (live: Value): Value => sortOrder(live.squeeze(3).where(0, 1));

/** The same, with the last live position in place of the others. */
export function liveOnly(live: Value): Value {
  const places = lesser(live.builder.range(live.dim(2)), liveCount(live).squeeze(3).sub(1));
  return liveFirst(live).apply('GatherElements', [places], { axis: 2 });
}

/**
 * Approximates the batch entries that have only padding and more than `budget` live keys. The rest are exact. Where the
 * shapes rule the approximation out, it runs on a single number. At a causal site, padded queries get zeros.
 */
export function approximateWithKernels(
  inputs: Inputs<Value>,
  values: PaddingValues,
  budget: number,
  approximate: (tokens: LiveTokens) => Value,
): Value {
  const { Q, K, V, bias, mask, offset } = inputs;
  const b = Q.builder;
  const { keys, permitted, chosen } = chooseEntries(inputs, values, budget);
  const queries = (): Value => (values.causal ? keys : liveQueries(Q, keys, !!values.self_attention));
  const needed = permitted.and(keys.dim(0).greater(0));
  const ifNeeded = (build: () => Value, type = Q.type): Value =>
    b.branch(needed, build, () => b.constant({ type, dims: [1, 1, 1, 1], data: [1] }));

  const approximation = approximate({
    Q: ifNeeded(() => gatherTokens(Q, (values.causal ? liveOnly : liveFirst)(queries()))),
    K: ifNeeded(() => gatherTokens(K, liveOnly(keys))),
    V: ifNeeded(() => gatherTokens(V, liveOnly(keys))),
    queries: ifNeeded(() => liveCount(queries()), 'int64'),
    keys: ifNeeded(() => liveCount(keys), 'int64'),
  });
  const restored = (): Value => {
    const output = gatherTokens(approximation, sortOrder(liveFirst(queries()).cast('float32')));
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
  const usual = (): Value => offset?.reshape([-1, 1, 1, 1]) ?? K.dim(2).sub(Q.dim(2));
  return { Q, K, V, bias, mask: mask?.or(entries), offset: causal ? entries.where(K.dim(2), usual()) : undefined };
}
