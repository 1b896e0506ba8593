// The bilinear forms: exact attention on wide queries and keys, which standard nodes make from the tokens.
import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { FlashAttn } from '../flash-attn/index.js';
import { normEpsilon, ranksOf, type Values } from './attributes.js';

export function attendBilinear(inputs: Inputs<Value>, values: Values): Value {
  const { Q, K, V, mask, left_factor: L, right_factor: R } = inputs as Required<Record<string, Value>>;
  const [queries, keys] =
    values.mode === 'mlr'
      ? [levelsOf(Q, L, ranksOf(values)), levelsOf(K, R, ranksOf(values))]
      : [[Q.expand([1, L.dim(0), 1, 1])], [tensorTrain(K, L, R)]];
  const normed = (x: Value): Value => {
    if (!values.normalize) return x;
    const centred = x.sub(x.mean(3));
    return centred.div(centred.mul(centred).mean(3).add(normEpsilon).apply('Sqrt'));
  };
  const weighted = (x: Value): Value => normed(x).mul(x.builder.scalar(values.gain).div(x.dim(3).cast('float32')));
  const wide = { Q: Q.builder.concat(queries.map(weighted), 3), K: Q.builder.concat(keys.map(normed), 3) };
  return callOperator(FlashAttn, { ...wide, V, mask }, { scale: 1, causal: values.causal });
}

/** `[batch, heads, tokens, groups · n]` as `[batch, heads, groups, tokens, n]`, and back. */
const split = (x: Value, groups: Value | number): Value =>
  x.reshape([0, 0, 0, groups, x.dim(3).div(groups)]).transpose(0, 1, 3, 2, 4);
const flatten = (x: Value): Value => x.reshape([0, 0, 0, x.dim(3).mul(x.dim(4))]);

/** Level l projects each of 2^l groups of features on its own. */
function levelsOf(x: Value, factor: Value, ranks: readonly number[]): Value[] {
  let end = 0;
  return ranks.map((rank, level) => {
    const blocks = factor.slice(2, end, (end += rank)).reshape([0, 2 ** level, -1, rank]);
    return flatten(
      split(x, 2 ** level)
        .matmul(blocks)
        .transpose(0, 1, 3, 2, 4),
    );
  });
}

/** L is `[heads, b, a, c, s]` and R is `[heads, c, d, b, s]`. */
function tensorTrain(x: Value, L: Value, R: Value): Value {
  const inner = split(x, R.dim(1)).matmul(flatten(R));
  const byColumn = inner.reshape([0, 0, 0, 0, R.dim(3), R.dim(4)]).transpose(0, 1, 4, 3, 2, 5);
  const rows = byColumn.reshape([0, 0, 0, 0, R.dim(1).mul(R.dim(4))]);
  return flatten(rows.matmul(flatten(L).transpose(0, 1, 3, 2)).transpose(0, 1, 3, 4, 2));
}
