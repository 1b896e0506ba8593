import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import { count, Problem, type Row, sum } from '../../shared/reference/attention.js';
import { signCode } from '../../shared/reference/hashing.js';
import { approximateLive } from '../../shared/reference/padding.js';
import { type DistrValues, hashBits, projectionOf } from './attributes.js';

export function reference(inputs: Inputs<Tensor>, values: DistrValues): Tensor {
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
}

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
