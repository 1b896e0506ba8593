// The causal form in standard nodes, all blocks at once and in linear time. Live tokens are laid out in slots, from
// the block before that of the first. In step s, the queries of block s + 1 see blocks s and s + 1, and the codes.
import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { capped, logOfSizes, scaled } from '../../shared/body/attention.js';
import { atLeast, atMost } from '../../shared/body/indices.js';
import { countTrue, ranks } from '../../shared/body/padding.js';
import { positions, sumsBefore, transposed } from '../../shared/body/rows.js';
import type { Values } from './attributes.js';

export interface Coder {
  codewords: Value;
  /** Gives the membership `[batch, key heads, codes, tokens]`. */
  assign(keys: Value): Value;
}

const notNegative = (x: Value): Value => atLeast(x, 0);

/** The rows `index` of each head, given as `[batch, 1, rows, 1]`. An index beyond the end gives zeros. */
function pick(x: Value, index: Value): Value {
  const shape = [index.dim(0), x.dim(1), 1, x.dim(3)];
  const rows = x.builder.concat([x.expand(shape), x.builder.scalar(0, x.type).expand(shape)], 2);
  return rows.apply('GatherElements', [atMost(index, x.dim(2)).expand(shape)], { axis: 2 });
}

/** Keys or values, in blocks: `[batch, key heads, steps + 1, rows, channels]`. */
interface Blocks {
  /** Each code's mean over the earlier blocks. */
  means: Value;
  tokens: Value;
}

export class Walk {
  // Int64 `[batch, 1, 1, 1]`: the live tokens before this call and after it, and the former's place in their block.
  readonly #past: Value;
  readonly #length: Value;
  readonly #phase: Value;
  // `[batch, 1, tokens, 1]`: the tokens whose queries are answered, their ranks, and the token of each rank.
  readonly #asks: Value;
  readonly #rank: Value;
  readonly #order: Value;
  readonly #steps: Value;
  readonly #occupied: Value;
  readonly #sizes: Value;
  readonly #keys: Blocks;
  readonly #values: Blocks;

  constructor(
    readonly inputs: Inputs<Value>,
    readonly attributes: Values,
    coder: Coder,
    live: Value,
  ) {
    const { K, V, past_keys, past_values, past_counts, past_length } = inputs;
    const [{ codes, block, quantize }, tokens] = [attributes, live.dim(2)];
    const [token, liveCount] = [positions(tokens, 2), countTrue(live, 2)];
    const count = liveCount.cast('int64');
    this.#past = past_length ? notNegative(past_length.unsqueeze(1, 2, 3)) : count.mul(0);
    this.#length = this.#past.add(count);
    this.#phase = this.#past.sub(this.#past.div(block).mul(block));
    this.#steps = notNegative(tokens.sub(1))
      .add(past_length ? block - 1 : 0)
      .div(block)
      .add(1);

    this.#asks = past_length ? live : live.or(ranks(live).equal(liveCount).and(liveCount.greater(0)));
    this.#rank = ranks(this.#asks).cast('int64');
    const place = this.#asks.where(this.#rank, countTrue(this.#asks, 2).cast('int64').add(token).sub(this.#rank));
    this.#order = place.apply('ScatterElements', [place, token.expand(place.shape())], { axis: 2 });

    const [slot, first] = [positions(this.#steps.add(1).mul(block), 2).expand(count.shape()), this.#phase.add(block)];
    const occupied = slot.less(first.add(count)).and(slot.less(block).and(this.#past.less(block)).not());
    const inSlots = (x: Value, past?: Value): Value => {
      const fresh = pick(x, pick(this.#order, notNegative(slot.sub(first))));
      return occupied.where(past ? slot.less(first).where(pick(past, slot.add(codes)), fresh) : fresh, 0);
    };
    const newKeys = quantize ? transposed(coder.assign(K)).matmul(coder.codewords) : K;
    const keys = inSlots(newKeys, past_keys);

    const inBlocks = (x: Value): Value => x.reshape([0, 0, this.#steps.add(1), block, x.dim(3)]);
    const members = inBlocks(transposed(coder.assign(keys)).mul(occupied.cast('float32'))).transpose(0, 1, 2, 4, 3);
    const added = sumsBefore(members.sum(4), 2);
    this.#occupied = inBlocks(occupied);
    this.#sizes = past_counts ? added.add(past_counts.unsqueeze(2, 4)) : added;
    const blocksOf = (x: Value, past?: Value): Blocks => {
      const [sums, divisor] = [sumsBefore(members.matmul(inBlocks(x)), 2), this.#sizes.apply('Max', [1])];
      // As a correction, so that a mean to which nothing is added does not drift from call to call.
      const old = past?.slice(2, 0, codes).unsqueeze(2);
      return { tokens: inBlocks(x), means: old ? sums.sub(added.mul(old)).div(divisor).add(old) : sums.div(divisor) };
    };
    this.#keys = blocksOf(keys, past_keys);
    this.#values = blocksOf(inSlots(V, past_values), past_values);
  }

  output(): Value {
    const [{ Q, K, local_bias }, { codes, block }] = [this.inputs, this.attributes];
    const [b, steps] = [Q.builder, this.#steps];
    const width = atMost(notNegative(Q.dim(2).sub(1)).add(1), b.ints([block]));

    // `[batch, 1, steps, width]`: the rank of each query, and its slot counted from the older block.
    const firstRank = (step: Value): Value => notNegative(step.mul(block).sub(this.#phase));
    const rank = firstRank(positions(steps, 2)).add(positions(width, 3));
    const own = rank.add(this.#phase).sub(positions(steps, 2).sub(1).mul(block));
    const token = pick(this.#order, rank.reshape([0, 1, -1, 1]));

    // From here the axes are batch, key head, query head of that key head, step, query, and channel or key.
    const byStep = (x: Value): Value => x.reshape([0, K.dim(1), Q.dim(1).div(K.dim(1)), steps, width, x.dim(3)]);
    const seen = ({ means, tokens }: Blocks): Value =>
      b.concat([means.slice(2, 0, steps), tokens.slice(2, 0, steps), tokens.slice(2, 1)], 3).unsqueeze(2);
    const scores = byStep(pick(scaled(Q, this.attributes), token)).matmul(transposed(seen(this.#keys), 6));
    const sizes = seen({ means: this.#sizes, tokens: this.#occupied.cast('float32').expand([1, K.dim(1), 1, 1, 1]) });
    let logits = capped(scores, this.attributes).add(transposed(logOfSizes(sizes), 6));

    const column = b.range(codes + 2 * block).sub(codes);
    const distance = own.unsqueeze(2, 5).sub(column);
    if (local_bias) {
      const reach = local_bias.dim(3);
      const table = pick(local_bias.expand([1, Q.dim(1), Q.dim(2), 1]), token);
      const padded = byStep(table.apply('Pad', [b.ints([0, 0, 0, 0, 0, 0, 0, 1])]));
      const index = column.less(0).or(distance.less(0)).where(reach, atMost(distance, reach));
      logits = logits.add(padded.apply('GatherElements', [index.expand(logits.shape())], { axis: 5 }));
    }
    const results = distance.less(0).where(-Infinity, logits).softmax().matmul(seen(this.#values));

    const step = this.#rank.add(this.#phase).div(block);
    const row = step.mul(width).add(this.#rank.sub(firstRank(step)));
    return this.#asks.where(pick(results.reshape([0, Q.dim(1), steps.mul(width), results.dim(5)]), row), 0);
  }

  nextState(): Record<string, Value> {
    const { codes, block } = this.attributes;
    const completed = this.#length.div(block).sub(this.#past.div(block));
    // `count` rows, from the start of the first block that has not retired.
    const kept = (x: Value, count: number): Value => {
      const index = completed.mul(x.dim(3)).add(positions(x.builder.ints([count]), 2));
      return pick(x.reshape([0, 0, x.dim(2).mul(x.dim(3)), x.dim(4)]), index);
    };
    const rows = ({ means, tokens }: Blocks): Value =>
      means.builder.concat([kept(means, codes), kept(tokens, 2 * block)], 2);
    return {
      present_keys: rows(this.#keys),
      present_values: rows(this.#values),
      present_counts: kept(this.#sizes, codes).squeeze(3),
      present_length: this.#length.squeeze(1, 2, 3),
    };
  }
}
