import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { exactAttention } from '../../shared/body/attention.js';
import { signCodes } from '../../shared/body/hashing.js';
import { blockCount } from '../../shared/body/indices.js';
import * as nodes from '../../shared/body/padding.js';
import { liveFirst } from '../../shared/body/padding.js';
import { transposed } from '../../shared/body/rows.js';
import { gatherTokens, inverseOrder, padToBlocks, sortOrder } from '../../shared/body/tokens.js';
import { type DistrValues, hashBits, projectionOf } from './attributes.js';

export function body(inputs: Inputs<Value>, values: DistrValues): Value {
  return nodes.approximateLive(inputs, values, values.block, (live) => {
    const { K, V } = inputs;
    const merged = mergedQueries(inputs.Q, values.causal ? live.keys : live.queries, values);
    const Q = inputs.Q.dim(2).greater(values.block).where(merged, inputs.Q);
    if (!values.causal) return exactAttention({ ...inputs, Q }, values);
    const causal = exactAttention({ Q, K, V, mask: transposed(live.keys) }, { ...values, mask_value: -Infinity });
    return live.keys.where(causal, 0);
  });
}

/** The same in nodes, for all queries. */
function mergedQueries(Q: Value, live: Value, values: DistrValues): Value {
  const { block, group_size } = values;
  const order = liveFirst(live);
  const blocks = blockCount(Q.dim(2), block);
  const inBlocks = (x: Value): Value =>
    padToBlocks(gatherTokens(x, order), block).reshape([0, Q.dim(1).mul(blocks), block, 0]);
  const columns = transposed(inBlocks(live.where(Q, 0)));
  const sortKeys =
    values.order === 'mean'
      ? columns.sum(3)
      : signCodes(columns.matmul(Q.builder.constant(projectionOf(values))), hashBits, true);

  // Column c of `members` marks the channels whose mean replaces channel c.
  const places = inverseOrder(sortOrder(transposed(sortKeys)));
  const starts = places.div(group_size).mul(group_size);
  const members = transposed(values.merge === 'mean' ? starts : places)
    .equal(starts)
    .cast('float32');
  const merged = inBlocks(Q).matmul(members.div(members.sum(2)));
  return gatherTokens(merged.reshape([0, Q.dim(1), blocks.mul(block), 0]), inverseOrder(order));
}
