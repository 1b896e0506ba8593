import type { Operand, Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { attendPart, joinParts, type Part } from '../../inner/partial-attn/parts.js';
import { branchAll } from '../../shared/body/branches.js';
import { demand } from '../../shared/body/demand.js';
import { approximateWithKernels, compact } from '../../shared/body/drop-in.js';
import { masking, scoring } from '../../shared/body/kernel-settings.js';
import { forEachKey, keyPadding, liveQueries } from '../../shared/body/padding.js';
import { transposed } from '../../shared/body/rows.js';
import { padTokens, repeatHeads } from '../../shared/body/tokens.js';
import { FlashAttn } from '../flash-attn/index.js';
import { asOutputs, type Cache, sizeOf, type Values } from './attributes.js';
import { compress } from './compress.js';

interface Coreset {
  inputs: Inputs<Value>;
  /** Of the values, for each query head. */
  range: Value;
}

/** The weights are signed, so they cannot be a bias. They go through the softmax as one more value channel. */
function coresetOf(Q: Value, cache: Cache<Value>): Coreset {
  const { past_keys: K, past_weights: weights } = cache;
  const V = Q.builder.concat([cache.past_values, weights], 3);
  const mask = repeatHeads(transposed(weights), Q).equal(0).not();
  return { inputs: { Q, K, V, mask }, range: repeatHeads(cache.past_range, Q) };
}

/** Divides by that channel, and clips. Where it is not positive, the quotient counts as 0. */
function normalised(sums: Value, range: Value): Value {
  const totals = sums.slice(3, -1);
  const quotients = sums.slice(3, 0, -1).div(totals.greater(0).where(totals, 3e38));
  return quotients.apply('Max', [range.slice(2, 0, 1)]).apply('Min', [range.slice(2, 1)]);
}

function attendToCache(Q: Value, cache: Cache<Value>, values: Values): Part {
  const { inputs, range } = coresetOf(Q, cache);
  const { O, logSums } = attendPart(inputs, scoring(values));
  const totals = O.slice(3, -1);
  return { O: normalised(O, range), logSums: totals.greater(0).where(logSums.add(totals.apply('Log')), -Infinity) };
}

function compressPrompt({ Q, K, V, mask }: Inputs<Value>, values: Values): Cache<Value> {
  const b = Q.builder;
  const row = mask ? keyPadding(mask, K) : b.scalar(1, 'bool');
  const keys = transposed(forEachKey(row, { Q, K, V }));
  const compressed = (): Cache<Value> => {
    // A query of zeros stands in where there is none.
    const some = padTokens(Q, 0, Q.dim(2).equal(0).cast('int64'));
    const queries = liveQueries(some, keys, !!values.self_attention);
    const checked = demand(V, K.dim(1).equal(V.dim(1)), 'K and V must have as many heads to be compressed');
    return compress(compact({ Q: some, K, V: checked }, keys, queries, values), values);
  };
  const zeros = (rows: number, columns: Operand): Value => b.scalar(0).expand([keys.dim(0), K.dim(1), rows, columns]);
  return branchAll(keys.dim(0).mul(K.dim(2)).greater(0), compressed, () => ({
    past_keys: zeros(sizeOf(values), K.dim(3)),
    past_values: zeros(sizeOf(values), V.dim(3)),
    past_weights: zeros(sizeOf(values), 1),
    past_range: zeros(2, V.dim(3)),
  }));
}

export function body(inputs: Inputs<Value>, values: Values): Value | Outputs<Value> {
  const { Q, K, V, bias, mask } = inputs;
  const own = { Q, K, V, bias, mask };
  if (values.compress) {
    return { O: callOperator(FlashAttn, own, masking(values)), ...asOutputs(compressPrompt(own, values)) };
  }
  if (inputs.past_keys) {
    const recent = attendPart(own, { ...masking(values), empty_rows: 'zero' });
    return joinParts([attendToCache(Q, inputs as Inputs<Value> & Cache<Value>, values), recent]).O;
  }
  return approximateWithKernels(own, values, sizeOf(values), {
    prepare: (tokens) => coresetOf(tokens.Q, compress(tokens, values)),
    attend(coreset) {
      const sums = callOperator(FlashAttn, coreset.inputs, scoring(values));
      return () => normalised(sums, coreset.range);
    },
  });
}
