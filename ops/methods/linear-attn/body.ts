// The paper's chunked form. A tensor of tokens is held as `[batch, heads, chunks, channels, tokens of a chunk]`.
import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { atLeast } from '../../shared/body/indices.js';
import { keyPadding } from '../../shared/body/padding.js';
import { runningSums, transposed } from '../../shared/body/rows.js';
import { padTokens, repeatHeads } from '../../shared/body/tokens.js';
import type { Values } from './attributes.js';

/** Its exponential is 0 as well, but unlike −∞ it can be multiplied by 0. */
const lowestLog = -200;

const swapped = (x: Value): Value => transposed(x, 5);

/**
 * `[…, i, j]` is how much of step j is left at step i, for log decays along the last of five axes. Each span has a sum
 * of its own: after a strong decay, a difference of running sums would have lost the weak ones.
 */
function remainders(logs: Value): Value {
  const steps = logs.builder.range(logs.dim(4)).cast('float32');
  const age = steps.unsqueeze(1).sub(steps);
  const spans = runningSums(logs.unsqueeze(5).mul(age.greater(0).cast('float32')), 4);
  return spans.apply('Exp').mul(age.greater(-1).cast('float32'));
}

/** The state before each chunk and after the last, from what each chunk adds and its whole log decay. */
function statesBetween(added: Value, logs: Value, past?: Value): Value {
  const b = added.builder;
  const first = past?.unsqueeze(2) ?? b.scalar(0).expand(added.slice(2, 0, 1).shape());
  const chunksLast = (head: Value, rest: Value): Value => b.concat([head, rest], 2).transpose(0, 1, 3, 4, 2);
  const weights = remainders(chunksLast(logs.slice(2, 0, 1), logs));
  return weights.matmul(chunksLast(first, added).unsqueeze(5)).squeeze(5).transpose(0, 1, 4, 2, 3);
}

export function chunked(inputs: Inputs<Value>, { reverse }: Values, size = 32): Outputs<Value> {
  const { Q, K, V, mask } = inputs;
  const b = Q.builder;
  const chunks = atLeast(Q.dim(2), K.dim(2)).div(size).add(1);
  const length = chunks.mul(size);
  const inOrder = (x: Value): Value => (reverse ? x.gather(length.sub(1).sub(b.range(length)), 2) : x);
  // Zeros in front change no state, and line the queries up with the last keys.
  const cut = (x: Value): Value =>
    swapped(
      inOrder(padTokens(x, length.sub(x.dim(2)), 0))
        .unsqueeze(3)
        .reshape([0, 0, chunks, size, 0]),
    );
  const cutKeys = (x: Value): Value => cut(repeatHeads(mask ? transposed(keyPadding(mask, K)).where(x, 0) : x, Q));
  const [q, k, v] = [cut(Q), cutKeys(K), cutKeys(V)];
  const [keyLogs, valueLogs] = [inputs.key_log_decay, inputs.value_log_decay].map((logs) =>
    cutKeys((logs?.apply('Max', [lowestLog]) ?? b.scalar(0)).expand([Q.dim(0), 1, K.dim(2), 1])),
  );
  const [keyWeights, valueWeights] = [keyLogs, valueLogs].map(remainders);

  const scores = b.branch(
    keyLogs.dim(3).equal(1),
    () => swapped(q).matmul(k).unsqueeze(3).mul(keyWeights),
    () => q.unsqueeze(5).mul(k.unsqueeze(4)).mul(keyWeights).sum(3),
  );
  const within = scores.mul(valueWeights).matmul(v.unsqueeze(5)).squeeze(5);

  const added = k.mul(keyWeights.gather(size - 1, 4)).matmul(swapped(v.mul(valueWeights.gather(size - 1, 4))));
  const states = statesBetween(added, keyLogs.sum(4).add(swapped(valueLogs.sum(4))), inputs.past_state);
  const faded = (x: Value, logs: Value): Value => x.mul(runningSums(logs, 4).apply('Exp'));
  const carried = faded(swapped(states.slice(2, 0, -1)).matmul(faded(q, keyLogs)), valueLogs);

  const all = swapped(within.add(carried)).reshapeExactly([0, 0, length, V.dim(3)]);
  return { O: inOrder(all).slice(2, length.sub(Q.dim(2))), present_state: states.gather(-1, 2) };
}
