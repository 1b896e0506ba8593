// com.microsoft's GroupQueryAttention.
import { mergeHeads, splitHeads } from '../../builder/layers.js';
import { stringAttribute } from '../../builder/onnx/attributes.js';
import { lowest } from '../../builder/onnx/element-type.js';
import type { Value } from '../../builder/value.js';
import { refuse } from '../refusal.js';
import type { FusedNode, Spelling } from './fused-node.js';
import { allOf, appended, attend, causalMask, cut, keyPositions, penalty, perEntry } from './parts.js';

export const groupQueryAttention: Spelling = {
  inputs: [
    ...['query', 'key', 'value', 'past_key', 'past_value', 'seqlens_k', 'total_sequence_length'],
    ...['cos_cache', 'sin_cache', 'position_ids', 'attention_bias'],
  ],
  refusedInputs: ['head_sink', 'k_scale', 'v_scale', 'q_norm_weight', 'k_norm_weight'],
  outputs: 3,
  attributes: [
    ...['num_heads', 'kv_num_heads', 'scale', 'softcap', 'causal', 'local_window_size', 'do_rotary'],
    ...['rotary_interleaved', 'smooth_softmax', 'sliding_window_cache', 'k_quant_type', 'v_quant_type'],
    // These act only with inputs and outputs that are refused.
    ...['kv_cache_bit_width', 'qk_norm_epsilon', 'qk_output'],
  ],

  spell(fused) {
    fused.refuseFlags('smooth_softmax', 'sliding_window_cache');
    const isQuantised = (name: string): boolean => (stringAttribute(fused.node, name) ?? 'NONE') !== 'NONE';
    if (['k_quant_type', 'v_quant_type'].some(isQuantised)) refuse('its cache is quantised');
    const [heads, keyHeads] = [fused.count('num_heads'), fused.count('kv_num_heads')];
    const {
      channels,
      operands: [q, k, v],
    } = readOperands(fused, heads, keyHeads);

    // Only a first prompt may be padded, on the right, and so be longer than its entry.
    const lengths = perEntry(fused.input('seqlens_k')).add(1);
    const offset = lengths.sub(q.dim(1)).apply('Max', [0]);
    const total = fused.input('total_sequence_length').cast('int64').reshape([1]);
    const rotated = (x: Value, count: number): Value =>
      splitHeads(fused.flag('do_rotary') ? rotate(fused, x, count, positionsOf(fused, q, offset, total)) : x, count);
    // Without a past, ORT 1.31 demands that `total` be the number of new tokens. 1.30 padded the cache up to it.
    const [pastK, pastV] = fused.past();
    const cached = (past: Value | undefined, fresh: Value): Value =>
      past ? updateCache(past, fresh, [keyHeads, channels], offset, total) : fresh;
    const [Q, K, V] = [rotated(q, heads), cached(pastK, rotated(k, keyHeads)), cached(pastV, splitHeads(v, keyHeads))];

    // ORT has a tiled kernel for these cases and a plain one for the rest. They differ on rows without keys.
    const isTiled =
      Q.type === 'float32' && !fused.number('softcap', 0) && !!fused.node.output[1] && !!fused.node.output[2];
    const window = readWindow(fused, isTiled);
    const causal = fused.number('causal', 1) ? causalMask(Q, K, offset, window) : undefined;
    const given = fused.optional('attention_bias', 4);
    // The bias ends with the content of the cache, not with its buffer.
    const bias =
      given && pastK ? given.apply('Pad', [fused.b.ints([0, 0, 0, 0, 0, 0, 0, K.dim(2).sub(given.dim(3))])]) : given;
    const addends = [
      penalty(allOf(causal, keyPositions(K).less(lengths))),
      bias && isTiled ? tiledBias(bias, total) : bias,
    ];
    const { output } = attend(fused, { Q, K, V, heads, keyHeads, channels, addends, zeroesEmptyRows: isTiled });
    return [mergeHeads(output), K, V];
  },
};

/** To the tiled kernel, the lowest float masks even a whole row. But ORT takes the plain one when `total` is 1. */
function tiledBias(bias: Value, total: Value): Value {
  return bias.lessOrEqual(total.equal(1).where(-Infinity, lowest(bias.type))).where(-Infinity, bias);
}

function readOperands(fused: FusedNode, heads: number, keyHeads: number): { channels: number; operands: Value[] } {
  const [query, key] = [fused.input('query', 3), fused.optional('key', 3)];
  const channels = fused.channels('query', key ? heads : heads + 2 * keyHeads);
  if (!key) return { channels, operands: cut(query, [heads * channels, keyHeads * channels, keyHeads * channels]) };
  // Given no new keys, ORT reads the cache of another layer.
  if (!fused.sameTokens('query', 'key')) refuse('its queries and new keys may differ in number');
  return { channels, operands: [query, key, fused.input('value', 3)] };
}

/** The number of keys that a query sees, itself included. */
function readWindow(fused: FusedNode, isTiled: boolean): number | undefined {
  const window = fused.number('local_window_size', -1);
  if (!Number.isSafeInteger(window)) refuse(`its local_window_size is ${window}`);
  if (window < 0) return undefined;
  if (!window || !fused.number('causal', 1)) refuse('its window is empty or not causal');
  // The plain kernel stops the window at the end of an entry, so that padded queries see no band.
  return isTiled ? window : refuse('ORT moves its window for padded queries, as it does in float16 or with a soft cap');
}

/** `[batch, tokens]`. In a first prompt, ORT counts on from the very first of the position_ids. */
function positionsOf(fused: FusedNode, query: Value, offset: Value, total: Value): Value {
  const [batch, tokens] = [query.dim(0), query.dim(1)];
  const [steps, ids] = [fused.b.range(tokens), fused.optional('position_ids')?.reshape([-1])];
  if (!ids) return offset.reshape([-1, 1]).add(steps);
  return total
    .equal(tokens)
    .where(ids.gather(0).add(steps), ids.slice(0, 0, batch.mul(tokens)).reshape([batch, tokens]));
}

function rotate(fused: FusedNode, x: Value, heads: number, positions: Value): Value {
  return fused.b.node({
    opType: 'RotaryEmbedding',
    domain: 'com.microsoft',
    inputs: [x, positions, fused.input('cos_cache', 2), fused.input('sin_cache', 2)],
    attributes: {
      num_heads: heads,
      rotary_embedding_dim: 2 * fused.fixedSize('cos_cache', 1),
      interleaved: Number(fused.flag('rotary_interleaved')),
    },
    outputs: [x.type],
  })[0];
}

/**
 * Each entry's past up to its offset, then the new tokens, then zeros, in a buffer that holds `total` tokens or as
 * many as the past one. Mostly that is a concatenation, which copies the cache only once.
 */
function updateCache(past: Value, fresh: Value, [heads, channels]: number[], offset: Value, total: Value): Value {
  const b = past.builder;
  if (past.type !== fresh.type) refuse(`its cache is of type ${past.type}`);
  const [batch, held, tokens] = [fresh.dim(0), past.dim(2), fresh.dim(2)];
  const zeroRow = held.add(tokens);
  const gathered = (): Value => {
    const rows = b.concat([past, fresh, b.scalar(0, past.type).expand([batch, heads, 1, channels])], 2);
    const [position, start] = [b.range(total.apply('Max', [held])), offset.squeeze(3)];
    const row = position.less(start).where(position, position.sub(start).add(held).apply('Min', [zeroRow]));
    const firstRow = b.range(batch.mul(heads)).mul(zeroRow.add(1)).reshape([batch, heads, 1]);
    return rows.reshape([-1, channels]).gather(firstRow.add(row));
  };
  const isFull = offset.min(0).reshape([1]).equal(held).and(total.equal(zeroRow));
  return b.branch(isFull, () => appended(past, fresh), gathered);
}
