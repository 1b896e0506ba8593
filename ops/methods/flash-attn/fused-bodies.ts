// Portable bodies for a site that was a fused node. They call that operator again, which holds one copy of the scores
// or none, where standard nodes hold two. It treats a wholly masked row as the original did.
import { mergeHeads, splitHeads } from '../../../builder/layers.js';
import { lowest } from '../../../builder/onnx/element-type.js';
import type { Value } from '../../../builder/value.js';
import type { Inputs, SiteTraits } from '../../core/definition.js';
import { allowedKeys, penaltyOf } from '../../shared/body/attention.js';
import { positions } from '../../shared/body/rows.js';
import type { Values } from './attributes.js';

type Body = (inputs: Inputs<Value>, attributes: Values) => Value;

export interface FusedSite {
  heads: number;
  keyHeads: number;
  traits: SiteTraits;
  /** Whether Q, K and V go in as `[batch, tokens, heads · channels]`. */
  mergesHeads: boolean;
}

const hasBand = ({ causal, left_window, right_window }: Values): boolean =>
  !!causal || left_window >= 0 || right_window >= 0;

/** The fused operators broadcast a mask or bias over batch and heads, but not over queries or keys. */
const forEachPair = (x: Value, { Q, K }: Inputs<Value>, heads: Value | number = 1): Value =>
  x.expand([1, heads, Q.dim(2), K.dim(2)]);

/** How the fused node got its masks. */
export interface Original {
  /** Whether the body may pass a mask. ORT's MultiHeadAttention takes none on WebGPU, so a body must not bring one in. */
  hasMask: boolean;
  /** Its `attention_bias`: the site's very bias, another with no axis of heads, or anything else, such as none. */
  bias: 'same' | 'headless' | 'other';
}

/** For `mask_mode=add` without a soft cap, and as many key heads as heads. */
export const multiHeadBody =
  ({ heads, traits, mergesHeads }: FusedSite, original: Original): Body =>
  (inputs, attributes) => {
    const { Q, K, V, mask, bias } = inputs;
    const allowed = allowedKeys(inputs, attributes);
    const isVector = !hasBand(attributes) && !traits.mask?.perQuery;
    // ORT joins its mask and its bias in place. Joining them here is cheaper only for a band and a bias without heads.
    const isJoined = allowed && (!original.hasMask || traits.mask?.perHead || (!mask && !traits.bias?.perHead));
    const addend = isJoined ? penalised(bias, allowed, attributes) : bias;
    const mayHaveBatch = !!bias || (isJoined && !!mask);
    const spread = (x: Value): Value => {
      if (original.bias === 'other' && mayHaveBatch) return forEachPair(x, inputs, headsForOldOrt(x, heads));
      return original.bias === 'same' || (isJoined && hasBand(attributes)) ? x : forEachPair(x, inputs);
    };

    const [output] = Q.builder.node({
      domain: 'com.microsoft',
      opType: 'MultiHeadAttention',
      inputs: [
        mergeHeads(Q),
        ...(mergesHeads ? [K, V].map(mergeHeads) : [K, V]),
        undefined,
        allowed && !isJoined ? keyPaddingMask(allowed, inputs, isVector) : undefined,
        addend && spread(addend),
      ],
      attributes: {
        num_heads: heads,
        scale: { float: attributes.scale },
        mask_filter_value: { float: attributes.mask_value },
      },
      outputs: [Q.type],
    });
    return splitHeads(output, heads);
  };

/** How many heads to give a bias. ORT 1.21 misreads one that has a batch axis and no heads. */
function headsForOldOrt(bias: Value, heads: number): Value {
  const b = bias.builder;
  const batch = b.concat([b.ints([1, 1, 1, 1]), bias.shape()], 0).slice(0, -4, -3);
  return batch.greater(1).where(heads, 1, 'int64');
}

/** `[batch, keys]` or `[batch, queries, keys]`. */
function keyPaddingMask(allowed: Value, { Q, K }: Inputs<Value>, isVector: boolean): Value {
  const mask = allowed.cast('int32').expand([Q.dim(0), 1, isVector ? 1 : Q.dim(2), K.dim(2)]);
  return isVector ? mask.squeeze(1, 2) : mask.squeeze(1);
}

function penalised(bias: Value | undefined, allowed: Value, { mask_value }: Values): Value {
  const penalty = penaltyOf(allowed, mask_value);
  return bias ? penalty.add(bias) : penalty;
}

/**
 * For `mask_value=−∞` and `empty_rows=zero`, from opset 23.
 * @param hasLengths From opset 24: whatever the keys after each entry's last allowed one hold is to have no effect.
 */
export const standardBody =
  ({ heads, keyHeads, mergesHeads }: FusedSite, hasLengths: boolean): Body =>
  (inputs, attributes) => {
    const { Q, K, V } = inputs;
    const allowed = allowedKeys(inputs, attributes);
    // This operator takes the lowest float for "masked". In ORT 1.24 a row of −∞ would give NaN.
    const bias = inputs.bias?.apply('Max', [lowest('float32')]);
    const mask = bias && allowed ? allowed.where(bias, lowest('float32')) : (bias ?? allowed);
    const output = Q.builder.op(
      'Attention',
      [
        ...(mergesHeads ? [Q, K, V].map(mergeHeads) : [Q, K, V]),
        hasBand(attributes) ? mask : mask && forEachPair(mask, inputs),
        undefined,
        undefined,
        hasLengths && allowed ? keysInUse(allowed, inputs) : undefined,
      ],
      {
        scale: { float: attributes.scale },
        softcap: { float: attributes.softcap },
        ...(mergesHeads && { q_num_heads: heads, kv_num_heads: keyHeads }),
      },
    );
    return mergesHeads ? splitHeads(output, heads) : output;
  };

/** For each entry, how many keys there are up to the last that any query may see. */
function keysInUse(allowed: Value, { Q, K }: Inputs<Value>): Value {
  const isSeen = allowed.cast('uint8').expand([1, 1, 1, 1]).max(1, 2);
  const counts = isSeen.cast('int64').mul(positions(K.dim(2), 3).add(1));
  return counts.max(3).reshape([-1]).expand(Q.dim(0));
}
