// MLR attention. The pairs that share exactly m levels are one part, scored on the channels of those levels alone.
import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { attendPart, joinParts, type Part } from '../../inner/partial-attn/parts.js';
import { scaled } from '../../shared/body/attention.js';
import { atLeast, blockCount } from '../../shared/body/indices.js';
import { keyPadding } from '../../shared/body/padding.js';
import { positions } from '../../shared/body/rows.js';
import { padTokens, repeatHeads } from '../../shared/body/tokens.js';
import { ranksOf, type Values } from './attributes.js';

export function attendByLevels(inputs: Inputs<Value>, values: Values): Value {
  const b = inputs.Q.builder;
  const ranks = ranksOf(values);
  const perChannel = ranks.flatMap((rank) => Array<number>(rank).fill(values.averaged ? 1 / rank : 1));
  // This also fails unless the ranks add up to the channels.
  const weighted = inputs.Q.mul(b.constant({ type: 'float32', dims: [perChannel.length], data: perChannel }));
  const Q = values.averaged ? weighted : scaled(weighted, values);
  const [K, V] = [inputs.K, inputs.V];
  const bias = inputs.mask && keyPadding(inputs.mask, K).where(0, -Infinity);

  let channels = 0;
  const parts = ranks.flatMap((rank, level) => {
    channels += rank;
    const own = { Q: Q.slice(3, 0, channels), K: K.slice(3, 0, channels), V, bias };
    const scale = values.averaged ? 1 / (level + 1) : 1;
    const [size, causal] = [values.length >> level, values.causal];
    if (ranks.length === 1) return [attendPart(own, { scale, causal })];
    if (level === ranks.length - 1) return [inBlocks(own, { scale, size, allows: causal ? upToQuery : undefined })];
    const half = size / 2;
    const elsewhere = (i: Value, j: Value): Value => {
      const [mine, theirs] = [i, j].map((position) => position.add(half).div(half));
      return causal ? theirs.less(mine) : theirs.equal(mine).not();
    };
    if (level) return [inBlocks(own, { scale, size, allows: elsewhere })];

    // The first level has no end. Keys half a length or more away are surely in another block, which windows can say.
    const away = (shift: number, side: string): Part =>
      attendPart({ ...own, offset: K.dim(2).sub(Q.dim(2)).add(shift) }, { scale, [`${side}_window`]: 0 });
    const near = (i: Value, j: Value): Value =>
      elsewhere(i, j)
        .and(j.greater(i.sub(half)))
        .and(j.less(i.add(half)));
    return [
      away(-half, 'right'),
      inBlocks(own, { scale, size: half, neighbours: causal ? [-1] : [-1, 1], allows: near }),
      ...(causal ? [] : [away(half, 'left')]),
    ];
  });
  return parts.reduce((joined, next) => joinParts([joined, next])).O;
}

const upToQuery = (i: Value, j: Value): Value => j.less(i.add(1));

interface Blocking {
  scale: number;
  size: number;
  /** The blocks whose keys a block of queries sees, counted from its own. */
  neighbours?: number[];
  /** Given positions from the start of the queries' block. */
  allows?(query: Value, key: Value): Value;
}

/** Attention with each block of each head as a batch entry. Blocks before that of the first query are left out. */
function inBlocks({ Q, K, V, bias }: Inputs<Value>, { scale, size, neighbours = [0], allows }: Blocking): Part {
  const b = Q.builder;
  const first = K.dim(2).sub(Q.dim(2));
  const start = first.div(size).mul(size);
  const span = atLeast(blockCount(K.dim(2).sub(start), size), 1).mul(size);
  const cut = (x: Value, from: Value, fill = 0): Value => {
    const skipped = atLeast(from, 0);
    const padded = padTokens(x.slice(2, skipped, from.add(span)), skipped.sub(from), 0, fill);
    return padTokens(padded, 0, span.sub(padded.dim(2)), fill).reshape([-1, 1, size, x.dim(3)]);
  };
  const seen = (x: Value, fill?: number): Value =>
    b.concat(
      neighbours.map((n) => cut(x, start.add(n * size), fill)),
      2,
    );

  const penalties = (bias?.transpose(0, 1, 3, 2) ?? b.scalar(0)).expand([Q.dim(0), Q.dim(1), K.dim(2), 1]);
  const inBlock = (axis: number): Value => positions(b.ints([size]), axis);
  const keys = b.concat(
    neighbours.map((n) => inBlock(3).add(n * size)),
    3,
  );
  const part = attendPart(
    {
      Q: cut(Q, start.sub(first)),
      K: seen(repeatHeads(K, Q)),
      V: seen(repeatHeads(V, Q)),
      bias: seen(penalties, -Infinity).transpose(0, 1, 3, 2),
      mask: allows?.(inBlock(2), keys),
    },
    { scale },
  );
  const restored = (x: Value): Value =>
    x.reshape([Q.dim(0), Q.dim(1), span, 0]).slice(2, first.sub(start), K.dim(2).sub(start));
  return { O: restored(part.O), logSums: restored(part.logSums) };
}
