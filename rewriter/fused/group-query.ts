// com.microsoft's GroupQueryAttention.
import { mergeHeads, splitHeads } from '../../builder/layers.js';
import { stringAttribute } from '../../builder/onnx/attributes.js';
import { lowest } from '../../builder/onnx/element-type.js';
import type { Value } from '../../builder/value.js';
import { refuse } from '../refusal.js';
import type { FusedNode, Spelling } from './fused-node.js';
import { appendToCache, type Cache } from './group-query-cache.js';
import { allOf, attend, causalMask, cut, keyPositions, penalty, perEntry } from './parts.js';

export const groupQueryAttention: Spelling = {
  inputs: [
    ...['query', 'key', 'value', 'past_key', 'past_value', 'seqlens_k', 'total_sequence_length'],
    ...['cos_cache', 'sin_cache', 'position_ids', 'attention_bias', 'head_sink', 'k_scale', 'v_scale'],
    ...['q_norm_weight', 'k_norm_weight'],
  ],
  refusedInputs: ['query_seqlens'],
  outputs: 3,
  attributes: [
    ...['num_heads', 'kv_num_heads', 'scale', 'softcap', 'causal', 'local_window_size', 'do_rotary'],
    ...['rotary_interleaved', 'smooth_softmax', 'sliding_window_cache', 'k_quant_type', 'v_quant_type'],
    ...['qk_norm_epsilon', 'q_norm_epsilon', 'k_norm_epsilon'],
    // These act only with inputs and outputs that are refused.
    ...['kv_cache_bit_width', 'qk_output'],
  ],

  spell(fused) {
    const isQuantised = (name: string): boolean => (stringAttribute(fused.node, name) ?? 'NONE') !== 'NONE';
    const hasScales = fused.optional('k_scale') || fused.optional('v_scale');
    if (hasScales || ['k_quant_type', 'v_quant_type'].some(isQuantised)) refuse('its cache is quantised');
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
    const Q = rotated(normed(fused, 'q', q, heads), heads);
    const window = readWindow(fused);
    const fresh = [rotated(normed(fused, 'k', k, keyHeads), keyHeads), splitHeads(v, keyHeads)];
    const cache = appendToCache(fused, fresh, { keyHeads, channels, lengths, offset, total, window });
    const [K, V] = cache.attended;

    // ORT has a tiled kernel for these cases and a plain one for the rest. They differ on padded and masked rows.
    const sinks = readSinks(fused, Q);
    const hasPresents = !!fused.node.output[1] && !!fused.node.output[2];
    const isTiled = Q.type === 'float32' && !fused.number('softcap', 0) && !sinks && hasPresents;
    const causal = fused.number('causal', 1) ? causalMask(Q, K, cache.offset, isTiled ? window : undefined) : undefined;
    const stopped = window && !isTiled ? stoppedWindow(Q, K, cache, window) : undefined;
    const given = fused.optional('attention_bias', 4);
    if (given && fused.flag('sliding_window_cache')) refuse('it has both a bias and a sliding cache');
    // The bias ends with the content of the cache, not with its buffer.
    const padding = (x: Value): Value => fused.b.ints([0, 0, 0, 0, 0, 0, 0, K.dim(2).sub(x.dim(3))]);
    const bias = given && fused.past().length ? given.apply('Pad', [padding(given)]) : given;
    const addends = [
      penalty(allOf(causal, stopped, keyPositions(K).less(cache.lengths))),
      bias && isTiled ? tiledBias(bias, total) : bias,
    ];
    const { output, logits } = attend(fused, { Q, K, V, heads, keyHeads, channels, addends, zeroesEmptyRows: isTiled });
    return [mergeHeads(sinks ? withSinks(output, logits, sinks) : output), ...cache.present];
  },
};

/** The plain kernel stops the window at the end of an entry, so that padded queries see its last keys. */
function stoppedWindow(Q: Value, K: Value, { offset, lengths }: Cache, window: number): Value {
  const query = Q.builder.range(Q.dim(2)).unsqueeze(1).add(offset);
  return keyPositions(K).greater(query.apply('Min', [lengths.sub(1)]).sub(window));
}

/** For each head, a logit that takes part in the softmax and has no value. */
function readSinks(fused: FusedNode, Q: Value): Value | undefined {
  const sinks = fused.optional('head_sink', 1)?.cast('float32').reshape([-1, 1, 1]);
  return sinks ?? (fused.flag('smooth_softmax') ? Q.builder.scalar(0) : undefined);
}

/** The keys keep sum / (sum + e^sink) of their weights. */
function withSinks(output: Value, logits: Value, sinks: Value): Value {
  const top = logits.max(3);
  const sum = logits.sub(top).apply('Exp').sum(3);
  const share = sum.div(sum.add(sinks.sub(top).apply('Exp')));
  return top.equal(-Infinity).where(0, output.mul(share.cast(output.type)));
}

/** To the tiled kernel, the lowest float masks even a whole row. But ORT takes the plain one when `total` is 1. */
function tiledBias(bias: Value, total: Value): Value {
  return bias.lessOrEqual(total.equal(1).where(-Infinity, lowest(bias.type))).where(-Infinity, bias);
}

function readOperands(fused: FusedNode, heads: number, keyHeads: number): { channels: number; operands: Value[] } {
  const [query, key] = [fused.input('query', 3), fused.optional('key', 3)];
  const channels = fused.channels('query', key ? heads : heads + 2 * keyHeads);
  if (!key) return { channels, operands: cut(query, [heads * channels, keyHeads * channels, keyHeads * channels]) };
  // Given no new keys, ORT reads the cache of another layer.
  const newKeys = fused.keyLikeQuery() ?? refuse('its queries and new keys may differ in number');
  return { channels, operands: [query, newKeys, fused.input('value', 3)] };
}

/** Divides each head of `[batch, tokens, heads · channels]` by its root mean square, if the node has weights for that. */
function normed(fused: FusedNode, letter: 'q' | 'k', x: Value, heads: number): Value {
  if (!fused.optional('q_norm_weight') && !fused.optional('k_norm_weight')) return x;
  const weight = fused.input(`${letter}_norm_weight`, 1).cast('float32');
  const epsilon = fused.number(`${letter}_norm_epsilon`, fused.number('qk_norm_epsilon', 1e-6));
  const rows = x.cast('float32').reshape([0, 0, heads, -1]);
  const size = rows.mul(rows).mean(3).add(epsilon).apply('Sqrt');
  return rows.div(size).mul(weight).reshape([0, 0, -1]).cast(x.type);
}

/** The number of keys that a query sees, itself included. */
function readWindow(fused: FusedNode): number | undefined {
  const window = fused.number('local_window_size', -1);
  if (!Number.isSafeInteger(window)) refuse(`its local_window_size is ${window}`);
  if (window < 0) return undefined;
  if (!window || !fused.number('causal', 1)) refuse('its window is empty or not causal');
  return window;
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
