// com.microsoft's Attention and MultiHeadAttention, which differ only in where Q, K and V come from.
import { linear, mergeHeads, splitHeads } from '../../builder/layers.js';
import { intsAttribute } from '../../builder/onnx/attributes.js';
import { lowest } from '../../builder/onnx/element-type.js';
import type { Value } from '../../builder/value.js';
import { swallowsScores } from '../mask/structure.js';
import { refuse } from '../refusal.js';
import type { FusedNode, Spelling } from './fused-node.js';
import { allOf, appended, attend, causalMask, cut, keyPositions, penalty, perEntry } from './parts.js';

const attributes = ['num_heads', 'scale', 'mask_filter_value', 'unidirectional'];

export const projectingAttention: Spelling = {
  inputs: ['input', 'weights', 'bias', 'mask_index', 'past', 'attention_bias'],
  refusedInputs: ['past_sequence_length'],
  outputs: 2,
  attributes: [...attributes, 'qkv_hidden_sizes', 'do_rotary', 'rotary_embedding_dim', 'past_present_share_buffer'],

  spell(fused) {
    // ORT's CPU kernel has no rotary embedding, and crashes without a bias.
    fused.refuseFlags('do_rotary', 'past_present_share_buffer');
    const heads = fused.count('num_heads');
    const widths = intsAttribute(fused.node, 'qkv_hidden_sizes') ?? Array(3).fill(fused.channels('weights', 3));
    if (widths.length !== 3) refuse('its qkv_hidden_sizes are not three');
    // ORT cuts the weights once, on loading. Cutting the product would copy it on every run.
    const [weights, biases] = [fused.input('weights', 2), fused.input('bias', 1)].map((x) => cut(x, widths));
    const projections = weights.map((weight, at) => linear(fused.input('input', 3), weight, biases[at]));
    return attendProjected(fused, projections, widths[0] / heads);
  },
};

/** The output and the present of an Attention or QAttention, from its Q, K and V with their heads merged. */
export function attendProjected(fused: FusedNode, projections: Value[], channels: number): (Value | undefined)[] {
  const [Q, k, v] = projections.map((x) => splitHeads(x, fused.count('num_heads')));
  const past = fused.optional('past', 5);
  const [K, V] = [k, v].map((fresh, at) => appended(past?.gather(at), fresh));

  // ORT ignores a mask of one column.
  const index = fused.optional('mask_index', 1, 2, 3);
  const mask =
    index && fused.rank('mask_index') === 2 ? index.apply('Max', [index.dim(1).equal(1).cast(index.type)]) : index;
  const allowed = mask && allowedBy(mask, fused.rank('mask_index'), K);
  const [output] = attendMasked(fused, [Q, K, V], channels, allowed, past?.dim(3));
  return [output, fused.node.output[1] ? fused.b.concat([K.unsqueeze(0), V.unsqueeze(0)], 0) : undefined];
}

export const multiHeadAttention: Spelling = {
  inputs: ['query', 'key', 'value', 'bias', 'key_padding_mask', 'attention_bias', 'past_key', 'past_value'],
  refusedInputs: ['past_sequence_length', 'cache_indirection'],
  outputs: 4,
  attributes,

  spell(fused) {
    // ORT's CPU kernel does not run the layouts of rank 5, which pack K with V.
    const operands = [fused.input('query', 3), fused.input('key', 3, 4), fused.input('value', fused.rank('key'))];
    const [heads, isSplit] = [fused.count('num_heads'), fused.rank('key') === 4];
    const channels = fused.channels('query', heads);
    const [pastK, pastV] = fused.past();
    if (isSplit && pastK) refuse('it has a past, and keys that are split into heads already');
    // ORT would then let the last query, and no other, see the keys after it.
    if (fused.flag('unidirectional'))
      operands[1] =
        fused.keyLikeQuery() ?? refuse('it is unidirectional, and its queries and keys may differ in number');

    const bias = fused.optional('bias', 1);
    const biases = bias && cut(bias, [heads * channels, heads * channels, fused.fixedSize('value', -1)]);
    // Keys and values that come split have had their bias.
    const [Q, k, v] = operands.map((x, at) => (at && isSplit ? x : splitHeads(biases ? x.add(biases[at]) : x, heads)));
    const [K, V] = [appended(pastK, k), appended(pastV, v)];
    const mask = fused.optional('key_padding_mask', 1, 2, 3);
    const allowed = mask && allowedBy(mask, fused.rank('key_padding_mask'), K);
    const [output, logits] = attendMasked(fused, [Q, K, V], channels, allowed, pastK?.dim(2));
    return [output, K, V, logits];
  },
};

/** One token's attention: to keys that are split into heads, or to a buffer that it writes its own row in. */
export const decoderMaskedAttention: Spelling = {
  inputs: [
    ...['query', 'key', 'value', 'mask_index', 'attention_bias', 'past_key', 'past_value', 'past_sequence_length'],
    ...['beam_width', 'cache_indirection', 'bias'],
  ],
  outputs: 3,
  attributes: ['num_heads', 'scale', 'mask_filter_value', 'past_present_share_buffer', 'output_qk'],

  spell(fused) {
    if (fused.optional('cache_indirection')) refuse('its input cache_indirection is not supported');
    const pasts = fused.past();
    if (pasts.length && !fused.flag('past_present_share_buffer')) refuse('it has a past, but shares no buffer');
    if (!pasts.length && fused.node.output.slice(1).some(Boolean)) refuse('it has present outputs but no past');
    const heads = fused.count('num_heads');
    const channels = fused.channels('query', heads);
    const bias = fused.optional('bias', 1);
    const biases = bias && cut(bias, Array(3).fill(heads * channels));
    const split = (name: string, at: number): Value =>
      splitHeads(biases ? fused.input(name, 3).add(biases[at]) : fused.input(name, 3), heads);

    const names = ['key', 'value'];
    const row = pasts.length ? fused.input('past_sequence_length').cast('int64').reshape([1]) : undefined;
    const presents = pasts.map((past, at) => {
      const fresh = split(names[at], at + 1);
      return past.apply('ScatterElements', [row!.expand(fresh.shape()), fresh], { axis: 2 });
    });
    const [K, V] = row ? presents.map((x) => x.slice(2, 0, row.add(1))) : names.map((name) => fused.input(name, 4));
    const mask = fused.optional('mask_index', 2);
    const [output] = attendMasked(fused, [split('query', 0), K, V], channels, mask && allowedBy(mask, 2, K));
    return [output, ...presents];
  },
};

/** A mask of rank 1 begins with each entry's end. If it is twice as long as the batch, the starts follow. */
function allowedBy(mask: Value, rank: number, K: Value): Value {
  if (rank > 1) return mask.greater(0).unsqueeze(...(rank === 2 ? [1, 2] : [1]));
  const [batch, key] = [K.dim(0), keyPositions(K)];
  const startsFrom = mask.dim(0).sub(batch);
  const starts = perEntry(mask.slice(0, startsFrom)).mul(startsFrom.equal(batch).cast('int64'));
  return key.less(perEntry(mask.slice(0, 0, batch))).and(starts.lessOrEqual(key));
}

/** The output and the logits. Padding gets `mask_filter_value`, but later keys get the lowest float in its place. */
function attendMasked(fused: FusedNode, [Q, K, V]: Value[], channels: number, allowed?: Value, past?: Value): Value[] {
  const [heads, filter, floor] = [
    fused.count('num_heads'),
    fused.number('mask_filter_value', -10000),
    lowest('float32'),
  ];
  const causal = fused.flag('unidirectional') ? causalMask(Q, K, past ?? 0) : undefined;
  // A milder filter vanishes when added to the lowest float, so the two masks can be summed.
  if (causal && allowed && filter !== floor && swallowsScores(filter))
    refuse(`it is unidirectional, with a mask_filter_value of ${filter}`);
  const masks =
    filter === floor ? [penalty(allOf(causal, allowed), floor)] : [penalty(allowed, filter), penalty(causal, floor)];
  const addends = [...masks, fused.optional('attention_bias', 4)];
  const { output, logits } = attend(fused, {
    Q,
    K,
    V,
    heads,
    keyHeads: heads,
    channels,
    addends,
    zeroesEmptyRows: false,
  });
  return [mergeHeads(output), logits.cast(Q.type)];
}
