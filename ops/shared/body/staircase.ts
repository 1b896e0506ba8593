// Attention in which the queries gain one key at each step of some tokens. That is causal attention once the queries
// of a step are heads, and the heads are batch entries.
import type { Value } from '../../../builder/value.js';
import type { Settings } from '../../core/attributes.js';
import { attendPart, type Part } from '../../inner/partial-attn/parts.js';
import { atLeast, atMost, floorDiv } from './indices.js';
import { positions } from './rows.js';
import { flatRows, repeatHeads } from './tokens.js';

/** Joins the batch and head axes. */
const byPlane = (x: Value): Value => x.reshapeExactly([x.dim(0).mul(x.dim(1)), 1, 0, 0]).squeeze(1);

/** Queries cut into steps. The first step may be short. */
export class Steps {
  readonly count: Value;
  /** The number of the first step, and how far into it the first query is: int64 `[batch, 1, 1, 1]`. */
  readonly first: Value;
  readonly #phase: Value;
  readonly #size: number;
  readonly #Q: Value;
  /** `[batch · heads, steps, places, channels]`. Spare places repeat a query. */
  readonly #queries: Value;
  /** Where each query lies among those. */
  readonly #origins: Value;

  /** Query `i` is in step `⌊(i + shift) / size⌋`, where `shift` is int64 `[batch, 1, 1, 1]` and may be negative. */
  constructor(Q: Value, size: number, shift: Value) {
    const tokens = Q.dim(2);
    [this.#Q, this.#size] = [Q, size];
    this.first = floorDiv(shift, size);
    this.#phase = shift.sub(this.first.mul(size));
    // One decoding query needs one place, not a whole step of them.
    const places = atLeast(atMost(tokens, size), 1);
    this.count = tokens.greater(0).where(tokens.add(2 * size - 2).div(size), 0);

    const start = (step: Value): Value => atLeast(step.mul(size).sub(this.#phase), 0);
    const taken = atMost(start(positions(this.count, 2)).add(positions(places, 3)), tokens.sub(1));
    const planes = (like: Value): Value =>
      positions(like.dim(0), 0)
        .mul(Q.dim(1))
        .add(positions(Q.dim(1), 1));
    this.#queries = flatRows(Q).gather(byPlane(planes(Q).mul(tokens).add(taken)));

    const step = positions(tokens, 2).add(this.#phase).div(size);
    const within = step.mul(places).add(positions(tokens, 2).sub(start(step)));
    this.#origins = planes(shift).mul(this.count.mul(places)).add(within).squeeze(3);
  }

  /** A query in step `s` sees the keys before the `s`-th. */
  attendToEarlier(K: Value, V: Value, settings: Settings): Part {
    const [keys, values] = [K, V].map((x) => byPlane(repeatHeads(x, this.#Q)).unsqueeze(1));
    const inputs = { Q: this.#queries, K: keys, V: values, offset: this.#each(this.first.sub(1)) };
    return this.#inOrder(attendPart(inputs, { ...settings, causal: 1, packed: 'qo' }), true);
  }

  /**
   * `K` and `V` hold `size` keys for each step. A query that is `p` into its step sees the first `p` of them, or none if
   * the step's number is negative.
   */
  attendWithin(K: Value, V: Value, settings: Settings): Part {
    const [b, size] = [K.builder, this.#size];
    const step = positions(this.count, 2);
    const offset = this.#each(step.add(this.first).less(0).where(-size, step.equal(0).where(this.#phase, 0).sub(1)));
    const entries = (x: Value, rows: Value): Value =>
      flatRows(x).gather(b.range(offset.dim(0)).unsqueeze(1, 2).mul(rows).add(b.range(rows)));
    const [keys, values] = [K, V].map((x) => entries(repeatHeads(x, this.#Q), b.ints([size])));
    const inputs = { Q: entries(this.#queries, this.#queries.dim(2)), K: keys, V: values, offset };
    return this.#inOrder(attendPart(inputs, { ...settings, causal: 1 }), false);
  }

  /** As a vector, repeated for each head. */
  #each(x: Value): Value {
    return flatRows(x.expand([1, this.#Q.dim(1), 1, 1])).squeeze(1);
  }

  /** Log sums are never packed. */
  #inOrder({ O, logSums }: Part, isPacked: boolean): Part {
    const restored = (x: Value): Value => flatRows(x).gather(this.#origins);
    return { O: restored(O), logSums: restored(isPacked ? logSums.transpose(0, 2, 1, 3) : logSums) };
  }
}
