import type { Value } from '../../builder/value.js';
import { transposed } from '../body/attention.js';
import { approximateWithKernels, liveCount, liveOnly, masking, scoring } from '../body/drop-in.js';
import { countTrue, liveQueries } from '../body/padding.js';
import { gatherTokens, padTokens, repeatHeads } from '../body/tokens.js';
import { callOperator } from '../call.js';
import type { Inputs, Outputs } from '../definition.js';
import { FlashAttn } from '../flash-attn.js';
import { attendPart, joinParts, type Part } from '../steps/partial-attn.js';
import { compress } from './compress.js';
import { asOutputs, type Cache, sizeOf, type Values } from './settings.js';

/** The weights are signed, so they cannot be a bias. They go through the softmax as one more value channel. */
function attendToCoreset(Q: Value, cache: Cache<Value>, values: Values): Part {
  const { cache_keys: K, cache_weights: weights } = cache;
  const V = Q.builder.concat([cache.cache_values, weights], 3);
  const mask = repeatHeads(transposed(weights), Q).equal(0).not();
  const { O, logSums } = attendPart({ Q, K, V, mask }, scoring(values));
  const [totals, range] = [O.slice(3, -1), repeatHeads(cache.cache_range, Q)];
  const isPositive = totals.greater(0);
  const quotients = O.slice(3, 0, -1).div(isPositive.where(totals, 3e38));
  return {
    O: quotients.apply('Max', [range.slice(2, 0, 1)]).apply('Min', [range.slice(2, 1)]),
    logSums: isPositive.where(logSums.add(totals.apply('Log')), -Infinity),
  };
}

function compressPrompt({ Q, K, V, mask }: Inputs<Value>, values: Values): Cache<Value> {
  // The Squeeze fails for a mask that is not key padding.
  const row = (mask ?? Q.builder.scalar(1, 'bool')).expand([1, 1, 1, K.dim(2)]).squeeze(1, 2).unsqueeze(1, 3);
  const keys = [Q, K, V].reduce((x, like) => x.expand([like.dim(0), 1, 1, 1]), row);
  const queries = liveQueries(Q, keys, !!values.self_attention);
  // One more token of padding keeps the tensors from being empty.
  const longer = (live: Value): Value => padTokens(live.cast('float32'), 0, 1).greater(0);
  const only = (x: Value, live: Value): Value => gatherTokens(padTokens(x, 0, 1), liveOnly(longer(live)));
  const tokens = { Q: only(Q, queries), K: only(K, keys), V: only(V, keys), queries: liveCount(longer(queries)) };
  return compress({ ...tokens, keys: countTrue(longer(keys), 2).cast('int64') }, values);
}

export function body(inputs: Inputs<Value>, values: Values): Value | Outputs<Value> {
  const { Q, K, V, bias, mask } = inputs;
  const own = { Q, K, V, bias, mask };
  if (values.compress) {
    return { O: callOperator(FlashAttn, own, masking(values)), ...asOutputs(compressPrompt(own, values)) };
  }
  if (inputs.cache_keys) {
    const recent = attendPart(own, { ...masking(values), empty_rows: 'zero' });
    return joinParts([attendToCoreset(Q, inputs as Inputs<Value> & Cache<Value>, values), recent]).O;
  }
  return approximateWithKernels(
    own,
    values,
    sizeOf(values),
    (tokens) => attendToCoreset(tokens.Q, compress(tokens, values), values).O,
  );
}
