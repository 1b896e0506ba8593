import type { Value } from '../builder/value.js';
import { float, int } from './attributes.js';
import { softmaxOfRows } from './body/empty.js';
import { transposed } from './body/rows.js';
import { padToBlocks, padTokens } from './body/tokens.js';
import type { Operator } from './definition.js';
import { plus } from './reference/algebra.js';
import { chunks, count, dot, matrixRows, type Row, softmax, weightedMean } from './reference/attention.js';

const attributes = {
  block: int(1, [1], 'The sources after the first are summed in runs of this many; 1 is the full form'),
  epsilon: float(1e-6, 'above 0', (x) => x > 0 && x < Infinity, "That of the model's RMS norm"),
};

export const DepthAttn: Operator<typeof attributes> = {
  name: 'DepthAttn',
  summary: "Attention over a token's outputs from earlier layers, in place of their sum",
  paper: 'Kimi Team, Attention Residuals',
  causal: 'optional',
  cost: 'n · sources',
  needsTraining: 'it weighs the layers by learned queries',
  exact: false,
  inputs: ['Q', 'K', 'V', 'running'],
  attributes,
  refuse: () => 'it replaces the residual sums of a model, not its attention between tokens',

  reference({ Q, K, V, running }, { block, epsilon }) {
    const [batch, tokens, , width] = V.dims;
    const data = count(batch * tokens).flatMap((index) => {
      const [b, t] = [Math.floor(index / tokens), index % tokens];
      const rowsOf = (x: typeof K): Row[] => matrixRows(x, b, t);
      const [keys, values] = [K, V].map((x) => {
        const [embedding, ...layers] = rowsOf(x);
        const runs = chunks(layers, block);
        return [embedding, ...runs.map((run) => run.reduce(plus)), ...(running ? rowsOf(running) : [])];
      });
      return rowsOf(Q).flatMap((query) => {
        const logits = keys.map((key) => dot(query, key) / Math.sqrt(dot(key, key) / key.length + epsilon));
        return weightedMean(values, softmax(logits));
      });
    });
    return { type: 'float64', dims: [batch, tokens, Q.dims[2], width], data };
  },

  body({ Q, K, V, running }, { block, epsilon }) {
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
  },
};

/** The embedding is padded to a run of its own. */
function sumRuns(sources: Value, block: number): Value {
  const padded = padToBlocks(padTokens(sources, block - 1, 0), block);
  const runs = padded.reshapeExactly([0, 0, padded.dim(2).div(block), block, padded.dim(3)]);
  // ReduceSum over an inner axis adds in an order that depends on the thread count.
  const ones = sources.builder.scalar(1).expand([runs.dim(0), runs.dim(1), 1, 1, block]);
  return ones.matmul(runs).squeeze(3);
}
