import type { Value } from '../../../builder/value.js';
import type { Inputs } from '../../core/definition.js';
import { softmaxOfRows } from '../../shared/body/empty.js';
import { transposed } from '../../shared/body/rows.js';
import { padToBlocks, padTokens } from '../../shared/body/tokens.js';
import type { Values } from './attributes.js';

export function body({ Q, K, V, running }: Inputs<Value>, { block, epsilon }: Values): Value {
  const b = Q.builder;
  const [keys, values] = [K, V].map((x) => (block > 1 ? sumRuns(x, block) : x));
  const queries = transposed(Q).squeeze(0, 1);
  const score = (x: Value): Value => {
    const meanSquare = x.mul(x).mean(3);
    return transposed(x.matmul(queries).div(meanSquare.add(epsilon).apply('Sqrt')));
  };
  if (!running) return softmaxOfRows(score(keys)).matmul(values);
  // Only the logits are joined, so the finished sources are not copied again for each layer.
  const [weights, finished] = [softmaxOfRows(b.concat([score(keys), score(running)], 3)), keys.dim(2)];
  return weights.slice(3, 0, finished).matmul(values).add(weights.slice(3, finished).matmul(running));
}

/** The embedding is padded to a run of its own. */
function sumRuns(sources: Value, block: number): Value {
  const padded = padToBlocks(padTokens(sources, block - 1, 0), block);
  const runs = padded.reshapeExactly([0, 0, padded.dim(2).div(block), block, padded.dim(3)]);
  // ReduceSum over an inner axis adds in an order that depends on the thread count.
  const ones = sources.builder.scalar(1).expand([runs.dim(0), runs.dim(1), 1, 1, block]);
  return ones.matmul(runs).squeeze(3);
}
