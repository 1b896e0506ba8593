import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { attendPart, joinParts, type Part } from '../../inner/partial-attn/parts.js';
import { scaled } from '../../shared/body/attention.js';
import { atLeast } from '../../shared/body/indices.js';
import { keyPadding } from '../../shared/body/padding.js';
import { transposed } from '../../shared/body/rows.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import type { Values } from './attributes.js';

/** Rows of the second window that share a call, as extra heads. More would take more memory, and fewer more calls. */
const lagsInCall = 4;

// With the second key fixed, what is left is windowed attention for a changed query.
export function body(inputs: Inputs<Value>, values: Values): Value {
  const { K, V } = inputs;
  const b = K.builder;
  const [Q, mask] = [scaled(inputs.Q, values), inputs.mask && keyPadding(inputs.mask, K)];
  const second = (given: Value | undefined, first: Value): Value =>
    repeatHeads(given ?? b.scalar(1).expand(first.shape()), Q);
  const [K2, V2] = [second(inputs.K2, K), second(inputs.V2, V)];
  const terms = values.mode === 'trilinear' ? [[Q, K2]] : crossProductTerms(Q, K2);
  const band = { scale: 1, causal: 1, left_window: values.window - 1 };

  // Five axes: [batch, heads, lags, queries, channels].
  const attendAt = (firstLag: number, lags: number): Part[] => {
    const rows = b
      .range(Q.dim(2))
      .add(K.dim(2).sub(Q.dim(2)).sub(firstLag))
      .sub(b.range(lags).unsqueeze(1));
    const lagged = (x: Value): Value => x.gather(atLeast(rows, 0), 2);
    const changed = terms.map(([q, k2]) => q.unsqueeze(2).mul(lagged(k2))).reduce((first, next) => first.sub(next));
    const part = attendPart({ Q: lagsAsHeads(changed), K, V, mask }, band);
    const exists = rows.greater(-1).unsqueeze(2);
    const seen = mask
      ? lagged(transposed(mask.where(1, 0)))
          .greater(0)
          .and(exists)
      : exists;
    const O = headsAsLags(part.O, lags).mul(lagged(V2));
    const logSums = seen.where(headsAsLags(part.logSums, lags), -Infinity);
    return Array.from({ length: lags }, (_, lag) => ({ O: O.gather(lag, 2), logSums: logSums.gather(lag, 2) }));
  };
  let joined: Part[] = [];
  for (let lag = 0; lag < values.second_window; lag += lagsInCall) {
    joined = [joinParts([...joined, ...attendAt(lag, Math.min(lagsInCall, values.second_window - lag))])];
  }
  // A lone part is not weighed, so its rows that see nothing are still to be cleared.
  return values.second_window > 1 ? joined[0].O : joined[0].logSums.equal(-Infinity).where(0, joined[0].O);
}

/** k2 × q for each triple of channels, as two products of which the second is subtracted. Leftover channels give 0. */
function crossProductTerms(Q: Value, K2: Value): Value[][] {
  const channels = Q.builder.range(Q.dim(3));
  const start = channels.div(3).mul(3);
  const isInTriple = start.add(2).less(Q.dim(3));
  const turned = (x: Value, by: number): Value =>
    x.gather(channels.add(by).apply('Mod', [3]).add(start).mul(isInTriple.cast('int64')), 3);
  return [
    [turned(Q, 2), turned(K2, 1)],
    [turned(Q, 1), turned(K2, 2)],
  ];
}

// The axes that may be empty stay in their places, where a 0 copies them.
const lagsAsHeads = (x: Value): Value => x.reshapeExactly([0, x.dim(1).mul(x.dim(2)), 1, 0, 0]).squeeze(2);
const headsAsLags = (x: Value, lags: number): Value =>
  x.unsqueeze(2).reshapeExactly([0, x.dim(1).div(lags), lags, 0, 0]);
