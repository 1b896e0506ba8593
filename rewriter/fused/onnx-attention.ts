// The standard Attention operator of opsets 23 to 25.
import { mergeHeads, splitHeads } from '../../builder/layers.js';
import { lowest } from '../../builder/onnx/element-type.js';
import type { Operand, Value } from '../../builder/value.js';
import { refuse } from '../refusal.js';
import type { FusedNode, Spelling } from './fused-node.js';
import { allOf, appended, attend, causalMask, keyPositions, lowestAsInfinite, penalty, perEntry } from './parts.js';

export const onnxAttention: Spelling = {
  inputs: ['Q', 'K', 'V', 'attn_mask', 'past_key', 'past_value', 'nonpad_kv_seqlen'],
  outputs: 4,
  // ORT's CPU kernel ignores softmax_precision.
  attributes: [
    'is_causal',
    'q_num_heads',
    'kv_num_heads',
    'scale',
    'softcap',
    'softmax_precision',
    'qk_matmul_output_mode',
    'left_window_size',
    'right_window_size',
  ],

  spell(fused) {
    const packed = fused.rank('Q') === 3;
    const heads = packed ? fused.count('q_num_heads') : fused.fixedSize('Q', 1);
    const keyHeads = packed ? fused.count('kv_num_heads') : fused.fixedSize('K', 1);
    const channels = fused.channels('Q', packed ? heads : 1);
    const operand = (name: string, count: number): Value =>
      packed ? splitHeads(fused.input(name, 3), count) : fused.input(name, 4);
    const [pastK, pastV] = fused.past();
    const Q = operand('Q', heads);
    const [K, V] = [appended(pastK, operand('K', keyHeads)), appended(pastV, operand('V', keyHeads))];
    if (V.type !== Q.type) refuse('its queries and values differ in type');

    const [mask, lengths] = [readMask(fused), fused.optional('nonpad_kv_seqlen', 1)];
    if (lengths && pastK) refuse('it has both a past and nonpad_kv_seqlen');
    const bias = mask?.type === 'bool' ? undefined : mask;
    const offset = lengths ? perEntry(lengths).sub(Q.dim(2)) : pastK ? offsetAfter(fused, pastK, Q, K) : 0;
    const allowed = allOf(
      fused.flag('is_causal') ? causalMask(Q, K, offset) : undefined,
      windowMask(fused, Q, K, offset),
      bias ? undefined : mask,
      // With is_causal, the last query is at the last key that is not padding.
      lengths && !fused.flag('is_causal') ? keyPositions(K).less(perEntry(lengths)) : undefined,
    );
    // The rows of a cache beyond its lengths may hold anything, and adding −∞ would not hide an overflow or a NaN.
    const inUse = lengths && allowed;
    const addends = [bias && lowestAsInfinite(bias), inUse ? undefined : penalty(allowed)];
    const stages = attend(fused, { Q, K, V, heads, keyHeads, channels, addends, inUse, zeroesEmptyRows: true });

    // Masked keys show as the lowest float in this output, not as −∞.
    const biased = bias ? stages.capped.add(bias.cast('float32')) : stages.capped;
    const shown = [stages.scores, stages.capped, allowed?.where(biased, lowest(Q.type)) ?? biased, stages.weights];
    const qk = shown[fused.number('qk_matmul_output_mode', 0)] ?? refuse('its qk_matmul_output_mode is unknown');
    return [packed ? mergeHeads(stages.output) : stages.output, K, V, qk.cast(Q.type)];
  },
};

/** Allows the keys from `left_window_size` before each query's position to `right_window_size` after it. */
function windowMask(fused: FusedNode, Q: Value, K: Value, offset: Operand): Value | undefined {
  const [left, right] = ['left_window_size', 'right_window_size'].map((name) => {
    const size = fused.number(name, -1);
    return Number.isSafeInteger(size) && size >= -1 ? size : refuse(`its ${name} is ${size}`);
  });
  if (left < 0 && right < 0) return undefined;
  if (fused.past().length && !fused.sameTokens('Q', 'K'))
    refuse('it has a window and a past, and its queries and new keys may differ in number');
  const query = Q.builder.range(Q.dim(2)).unsqueeze(1).add(offset);
  return allOf(
    left < 0 ? undefined : keyPositions(K).greater(query.sub(left + 1)),
    right < 0 ? undefined : keyPositions(K).lessOrEqual(query.add(right)),
  );
}

/** The standard pads a mask that is shorter than the keys, but ORT rejects it. */
function readMask(fused: FusedNode): Value | undefined {
  const mask = fused.optional('attn_mask', 2, 3, 4);
  if (!mask) return undefined;
  if (mask.type !== 'bool' && mask.type !== fused.input('Q').type) refuse(`its mask is of type ${mask.type}`);
  const [columns, keys] = [fused.dims('attn_mask').at(-1), fused.dims('K').at(-2)];
  if (typeof columns === 'number' && typeof keys === 'number' && columns < keys)
    refuse('its mask is shorter than its keys');
  return mask;
}

/** ORT lets a lone query that follows a past see all the new keys, however many they are. */
function offsetAfter(fused: FusedNode, past: Value, Q: Value, K: Value): Operand {
  const length = past.dim(2);
  return fused.sameTokens('Q', 'K') ? length : Q.dim(2).equal(1).and(length.greater(0)).where(K.dim(2), length);
}
