// For operators that see recent tokens as they are, and older ones through a list that grows more slowly.
import type { Value } from '../../../builder/value.js';
import type { Settings } from '../../core/attributes.js';
import type { Inputs } from '../../core/definition.js';
import { attendPart, type Part } from '../../inner/partial-attn/parts.js';
import { demand } from './demand.js';
import { atLeast, atMost } from './indices.js';
import { positions, transposed } from './rows.js';
import { gatherTokens } from './tokens.js';

const tooShort = 'the state has too few rows for past_length';

/**
 * The positions of a call's tokens, whose live ones come first. Positions are int64 `[batch, 1, tokens or 1, 1]`. A
 * *run* is the recent tokens of the state, which end where the call starts, and then the call's own.
 */
export class Timeline {
  /** The position of the call's first token, and that after its last live one. */
  readonly start: Value;
  readonly end: Value;
  readonly #inputs: Inputs<Value>;
  readonly #reach: number;
  /** One-element vectors: the greatest `start`, the tokens of the call, and those that a run has before them. */
  readonly #latest: Value;
  readonly #tokens: Value;
  readonly #kept: Value;

  /** The state keeps the last `reach` tokens. */
  constructor(inputs: Inputs<Value>, liveCount: Value, reach: number) {
    const { Q, K, V, past_length: length, past_keys: past } = inputs;
    const zero = Q.builder.ints([0]);
    [this.#inputs, this.#reach, this.#tokens] = [inputs, reach, K.dim(2)];
    const start = length?.unsqueeze(1, 2, 3) ?? zero;
    this.start = [Q, K, V, liveCount].reduce((x, like) => x.expand([like.dim(0), 1, 1, 1]), start);
    this.end = this.start.add(liveCount);
    this.#latest = length ? Q.builder.concat([zero, length], 0).max(0) : zero;
    this.#kept = past ? demand(past.dim(2), past.dim(2).less(atMost(this.#latest, reach)).not(), tooShort) : zero;
  }

  /** So many positions in a row. */
  span(first: Value, count: Value): Value {
    return first.add(positions(count, 2));
  }

  run(past: Value | undefined, own: Value): Value {
    return past ? own.builder.concat([past, own], 2) : own;
  }

  get runPositions(): Value {
    return this.span(this.start.sub(this.#kept), this.#kept.add(this.#tokens));
  }

  /** A position that the run lacks gives the nearest that it has. */
  read(run: Value, at: Value): Value {
    const slots = atLeast(at.sub(this.start).add(this.#kept), 0);
    return gatherTokens(run, atMost(slots, run.dim(2).sub(1)).squeeze(3));
  }

  /** Each query sees its own token and the `window` before it. `K` and `V` are runs. */
  attendNearby({ Q, K, V }: Inputs<Value>, firstQuery: Value, window: number, settings: Settings): Part {
    const offset = firstQuery.sub(this.start).add(this.#kept).squeeze(1, 2, 3);
    const mask = this.#inputs.past_keys && transposed(this.runPositions.greater(-1));
    return attendPart({ Q, K, V, mask, offset }, { ...settings, causal: 1, left_window: window });
  }

  /** The end of a run, for the next call. */
  recent(run: Value): Value {
    const count = atMost(run.dim(2), this.#reach);
    const at = this.span(this.end.sub(count), count);
    return at.less(0).where(0, this.read(run, at));
  }

  /** Adds rows to a list that has `rowsAfter(n)` of them after `n` tokens. Its spare rows are zeros. */
  extend(past: Value | undefined, added: Value, rowsAfter: (tokens: Value) => Value): Value {
    if (!past) return added;
    const b = past.builder;
    const held = demand(past.dim(2), past.dim(2).less(rowsAfter(this.#latest)).not(), tooShort);
    const [row, old] = [positions(rowsAfter(this.#latest.add(this.#tokens)), 2), rowsAfter(this.start)];
    const zeros = b.scalar(0).expand([past.dim(0), past.dim(1), 1, past.dim(3)]);
    const source = row.less(old).where(row, row.sub(old).add(held));
    const slots = row.less(rowsAfter(this.end)).where(source, held.add(added.dim(2)));
    return gatherTokens(b.concat([past, added, zeros], 2), slots.squeeze(3));
  }

  /** Rotary embedding by the `cos` and `sin` inputs, if there are any. Channel `c` pairs with `c + channels / 2`. */
  rotated(x: Value, at: Value): Value {
    const tables = [this.#inputs.cos, this.#inputs.sin].filter((table) => table !== undefined);
    if (!tables.length) return x;
    const [needed, half] = [this.#latest.add(this.#tokens), x.dim(3).div(2)];
    const rows = atMost(atLeast(at, 0), needed.sub(1)).squeeze(3);
    const [cos, sin] = tables.map((table) => {
      const fits = table
        .dim(0)
        .less(needed)
        .not()
        .and(table.dim(1).mul(2).equal(x.dim(3)));
      return table.gather(demand(rows, fits, 'cos and sin must be [positions, channels / 2], up to the last token'));
    });
    const [low, high] = [x.slice(3, 0, half), x.slice(3, half)];
    return x.builder.concat([low.mul(cos).sub(high.mul(sin)), high.mul(cos).add(low.mul(sin))], 3);
  }
}

export const checkRotation = ({ cos, sin }: Inputs<Value>): string | undefined =>
  Boolean(cos) === Boolean(sin) ? undefined : 'cos and sin must be given together';
