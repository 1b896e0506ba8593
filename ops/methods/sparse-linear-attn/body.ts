import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { demand } from '../../shared/body/demand.js';
import { atLeast, atMost, blockCount } from '../../shared/body/indices.js';
import { type LiveTokens, liveTokens } from '../../shared/body/live-tokens.js';
import { keyPadding, liveQueries } from '../../shared/body/padding.js';
import { groupLike, pairProducts, positions, transposed, ungroup } from '../../shared/body/rows.js';
import { inverseOrder, padToBlocks, sortOrder } from '../../shared/body/tokens.js';
import { BlockSparseAttn } from '../block-sparse-attn/index.js';
import { epsilonOf, type Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  const { projection, projection_bias: bias } = inputs;
  const mask = inputs.mask && keyPadding(inputs.mask, inputs.K);
  const { block, scale } = values;
  const keys = liveTokens(mask, inputs.K);
  const queryMask = mask && values.self_attention ? liveQueries(inputs.Q, transposed(mask), true) : undefined;
  const queries = liveTokens(queryMask && transposed(queryMask), inputs.Q);
  const tokens = { Q: queries.toFront(inputs.Q), K: keys.toFront(inputs.K), V: keys.toFront(inputs.V) };

  const { critical, marginal } = classify(tokens, keys, values);
  // Otherwise BlockSparseAttn would keep every block. It also does if there is only one, but that one is critical.
  const headsMatch = inputs.K.dim(1).equal(inputs.V.dim(1));
  const block_mask = demand(critical, headsMatch, 'K and V must have the same number of heads');
  const settings = { block, scale, keep: 0, tail: 'drop', self_attention: 0 };
  let O = callOperator(BlockSparseAttn, { ...tokens, mask: keys.mask, block_mask }, settings);
  if (projection) O = O.add(linearBranch(tokens, keys, marginal, values).matmul(projection));
  return queries.back(bias ? O.add(bias) : O);
}

/** `[batch, heads, blocks, block, channels]`, filled up with zeros. */
const inBlocks = (x: Value, block: number): Value =>
  padToBlocks(x, block).reshapeExactly([0, 0, blockCount(x.dim(2), block), block, x.dim(3)]);

/** Boolean `[batch, heads, query blocks, key blocks]`. */
function classify({ Q, K }: Inputs<Value>, keys: LiveTokens, values: Values): { critical: Value; marginal: Value } {
  const { block, keep, drop, scale } = values;
  // The order in a row is the same for a query block's sum as for its mean.
  const [queries, sums] = [Q, K].map((x) => inBlocks(x, block).sum(3).squeeze(3));
  const sizes = atMost(keys.count.sub(positions(sums.dim(2), 2).mul(block)), block);
  const means = sums.div(atLeast(sizes, 1).cast('float32'));
  const scores = pairProducts(queries, means);
  // Blocks of padding go last. WebGPU's TopK gives wrong positions for an infinity.
  const order = sortOrder(
    transposed(sizes)
      .greater(0)
      .where(scores.mul(scale < 0 ? 1 : -1), 1e38),
  );
  const rank = inverseOrder(order).cast('float32');

  const blocks = blockCount(keys.count, block).cast('float32');
  const share = (fraction: number): Value => blocks.mul(fraction).apply('Floor');
  const critical = rank.less(share(keep).apply('Max', [1]));
  return { critical, marginal: critical.not().and(rank.less(blocks.sub(share(drop)))) };
}

function linearBranch({ Q, K, V }: Inputs<Value>, keys: LiveTokens, marginal: Value, values: Values): Value {
  const { block, scope } = values;
  const features = keys.mask ? K.softmax().mul(transposed(keys.mask).cast('float32')) : K.softmax();
  const quotient = (queries: Value, states: Value, totals: Value): Value =>
    queries.matmul(states).div(queries.matmul(totals).add(epsilonOf(values)));
  if (scope === 'all') {
    const queries = groupLike(Q.softmax(), K);
    return ungroup(quotient(queries, transposed(features).matmul(V), transposed(features.sum(2))), Q);
  }

  // Each row adds up its own blocks. Taking the others from a grand total would cancel badly.
  const summed = (byBlock: Value): Value => {
    const flat = byBlock.reshapeExactly([0, 0, 0, byBlock.dim(3).mul(byBlock.dim(4))]);
    const sums = ungroup(groupLike(marginal.cast('float32'), K).matmul(flat), marginal);
    return sums.reshapeExactly([0, 0, 0, byBlock.dim(3), byBlock.dim(4)]);
  };
  const blocks = inBlocks(features, block);
  const states = summed(blocks.transpose(0, 1, 2, 4, 3).matmul(inBlocks(V, block)));
  const totals = summed(blocks.sum(3).squeeze(3).unsqueeze(4));
  const result = quotient(inBlocks(Q.softmax(), block), states, totals);
  return result.reshapeExactly([0, 0, result.dim(2).mul(block), V.dim(3)]).slice(2, 0, Q.dim(2));
}
