import type { Tensor } from '../builder/tensor.js';
import type { Value } from '../builder/value.js';
import { choice, int, type ValuesOf } from './attributes.js';
import { exactAttention } from './body/attention.js';
import { signCodes } from './body/hashing.js';
import * as nodes from './body/padding.js';
import { blockCount } from './body/indices.js';
import { liveFirst } from './body/padding.js';
import { transposed } from './body/rows.js';
import { gatherTokens, inverseOrder, padToBlocks, sortOrder } from './body/tokens.js';
import {
  bandAttributes,
  type Operator,
  paddingAttributes,
  refuseOtherMasks,
  sharedAttributes,
  sharedInputs,
} from './definition.js';
import { Draws, seedAttribute } from './random.js';
import { count, Problem, type Row, sum } from './reference/attention.js';
import { signCode } from './reference/hashing.js';
import { approximateLive } from './reference/padding.js';
import { exactWork } from './workload.js';

const attributes = {
  group_size: int(2, [1, 64], 'Channels that are merged into one'),
  block: int(64, [1, 1024], 'Queries that share a grouping'),
  order: choice(['mean', 'hash'], "What channels are sorted by: their mean in the block, or the paper's sign hash"),
  merge: choice(['mean', 'first'], 'Which query channel stands for a group: their mean, or the first'),
  ...seedAttribute,
  ...paddingAttributes,
  ...sharedAttributes,
  causal: bandAttributes.causal,
};

export type DistrValues = ValuesOf<typeof attributes>;

export const hashBits = 16;

/** `[block, hashBits]` of ±1. The kernels make the same from the seed. */
function projectionOf({ seed, block }: DistrValues): Tensor {
  const draws = new Draws(seed).tensor('uniform', [block, hashBits]);
  return { ...draws, data: Array.from(draws.data, (x) => (x > 0.5 ? 1 : -1)) };
}

export const DistrAttn: Operator<typeof attributes> = {
  name: 'DistrAttn',
  summary: 'Attention with shorter products, from merging the channels in which a block of queries is alike',
  paper: 'Jin et al., DistrAttention: An Efficient and Flexible Self-Attention Mechanism on Modern GPUs, 2025',
  causal: 'optional',
  cost: 'n²',
  exact: false,
  inputs: [...sharedInputs, 'offset'],
  attributes,
  refuse: refuseOtherMasks,
  tuning: {
    candidates: ({ queries, channels }) => (queries >= 1024 && channels >= 32 ? [{ block: 256 }] : []),
    // Summing a key is bound by memory, and costs about as much as scoring it for 32 queries.
    work: (site, { group_size, block }) =>
      exactWork({ ...site, channels: site.channels * (1 / group_size + 32 / block) }),
  },

  reference(inputs, values) {
    const problem = new Problem(inputs, values);
    return approximateLive(problem, values.block, ({ b, h, queries, liveQueries, liveKeys }) => {
      if (queries.length <= values.block) return problem.exact(b, h);
      const live = values.causal ? liveKeys : liveQueries;
      const ranked = [...new Set([...live, ...queries.keys()])];
      const orders = count(Math.ceil(ranked.length / values.block)).map((n) => {
        const rows = live.slice(n * values.block, (n + 1) * values.block).map((i) => queries[i]);
        return channelOrder(rows, inputs.Q.dims[3], values);
      });
      const [keys, rows] = [problem.rows('K', b, h), problem.rows('V', b, h)];
      return queries.map((query, i) => {
        const merged = mergedQuery(query, orders[Math.floor(ranked.indexOf(i) / values.block)], values);
        const logits = keys.map((key, j) => problem.logit(problem.score(merged, key), b, h, i, j));
        if (!values.causal) return problem.mix(logits, rows);
        const seen = new Set(live.filter((j) => j <= i));
        const causal = logits.map((logit, j) => (seen.has(j) ? logit : -Infinity));
        return seen.has(i) ? problem.mix(causal, rows) : rows[0].map(() => 0);
      });
    });
  },

  body(inputs, values) {
    return nodes.approximateLive(inputs, values, values.block, (live) => {
      const { K, V } = inputs;
      const merged = mergedQueries(inputs.Q, values.causal ? live.keys : live.queries, values);
      const Q = inputs.Q.dim(2).greater(values.block).where(merged, inputs.Q);
      if (!values.causal) return exactAttention({ ...inputs, Q }, values);
      const causal = exactAttention({ Q, K, V, mask: transposed(live.keys) }, { ...values, mask_value: -Infinity });
      return live.keys.where(causal, 0);
    });
  },
};

function channelOrder(rows: readonly Row[], channels: number, values: DistrValues): number[] {
  const signs = projectionOf(values).data;
  const sortKeys = count(channels).map((c) => {
    if (values.order === 'mean') return sum(rows.map((row) => row[c]));
    const projected = count(hashBits).map((bit) => sum(rows.map((row, r) => row[c] * signs[r * hashBits + bit])));
    return signCode(projected, true);
  });
  return count(channels).sort((a, b) => sortKeys[a] - sortKeys[b]);
}

/** Summing the keys of a group comes to the same as giving all its query channels one value. */
function mergedQuery(query: Row, order: readonly number[], { group_size, merge }: DistrValues): Row {
  return query.map((_, c) => {
    const start = Math.floor(order.indexOf(c) / group_size) * group_size;
    const members = order.slice(start, start + (merge === 'mean' ? group_size : 1));
    return sum(members.map((member) => query[member])) / members.length;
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
