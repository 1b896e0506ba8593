// Attention whose weights are zero below a threshold: α-entmax, or a plain ReLU.
import type { Value } from '../../builder/value.js';
import { choice, float, int, type ValuesOf } from '../attributes.js';
import { hidePairs, scaled } from '../body/attention.js';
import { mixValues, pairProducts, squaredNorms, transposed } from '../body/rows.js';
import { repeatHeads } from '../body/tokens.js';
import { bandAttributes, type Inputs, type Operator, scaleAttributes } from '../definition.js';
import { count, dot, Problem, type Row } from '../reference/attention.js';
import { entmax, isFixedPair, weightedSums } from '../reference/weights.js';

export const entmaxAttributes = {
  ...scaleAttributes,
  causal: bandAttributes.causal,
  // The exponent 1/(α − 1) magnifies rounding errors, and past 2 the search for τ is no longer convex.
  alpha: float(1.5, '1.01 to 2', (x) => x >= Math.fround(1.01) && x <= 2, 'Near 1 it is softmax, at 2 sparsemax'),
  window: int(0, [0], 'With a predictor, a query also keeps the keys within ⌊window / 2⌋ tokens of itself'),
  globals: int(0, [0], 'With a predictor, this many first tokens keep all their pairs'),
};

const attributes = {
  ...entmaxAttributes,
  weights: choice(['entmax', 'relu'], "`relu` is not normalised, and also gives each row's sum of squares"),
};
export type Values = ValuesOf<typeof attributes>;

/** The score of a pair that takes no part. It is finite, so that an empty row makes no NaN. */
const hidden = -1e30;

/**
 * `mask` is key padding. The tags are float32, shaped like Q and K but for their width, and never packed. Column 0 is a
 * token's place. With tags, a pair is kept only if its places are within the window, one of them is global, or the other
 * columns have a positive product.
 */
export const ThresholdAttn: Operator<typeof attributes> = {
  name: 'ThresholdAttn',
  summary: 'Attention by α-entmax or ReLU, over the pairs that a cheap test keeps',
  paper: 'Peters et al., Sparse Sequence-to-Sequence Models, 2019',
  causal: 'optional',
  cost: 'n²',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'query_tags', 'key_tags'],
  attributes,

  reference(inputs, values) {
    const problem = new Problem(inputs, values);
    const { batch, heads, queries } = problem;
    const weightsOf = (b: number, h: number): Row[] => {
      const tags = inputs.query_tags && ['query_tags', 'key_tags'].map((name) => problem.rows(name, b, h));
      const keeps = ([i, ...a]: Row, [j, ...b]: Row): boolean => isFixedPair(i, j, values) || dot(a, b) > 0;
      return problem
        .logits(b, h)
        .map((row, i) => row.map((z, j) => (!tags || keeps(tags[0][i], tags[1][j]) ? z : -Infinity)))
        .map((row) => (values.weights === 'relu' ? row.map((z) => Math.max(z, 0)) : entmax(row, values.alpha)));
    };
    const O = problem.output((b, h) => weightedSums(problem, b, h, weightsOf(b, h)));
    if (values.weights === 'entmax') return O;
    const data = count(batch).flatMap((b) => count(heads).flatMap((h) => weightsOf(b, h).map((row) => dot(row, row))));
    return { O, squares: { type: 'float64', dims: [batch, heads, queries, 1], data } };
  },

  body(inputs, values) {
    const { Q, K, V } = inputs;
    const scores = pairProducts(scaled(Q, values), K);
    const kept = inputs.query_tags ? keptPairs(inputs, values).where(scores, hidden) : scores;
    const logits = hidePairs(kept, inputs, values.causal, hidden);
    if (values.weights === 'entmax') return mixValues(entmaxNodes(logits, values.alpha), V);
    const weights = logits.apply('Relu');
    const [O, squares] = [mixValues(weights, V), squaredNorms(weights)];
    return { O, squares: squares.expand([O.dim(0), 1, 1, 1]) };
  },
};

function keptPairs({ query_tags, key_tags }: Inputs<Value>, { window, globals }: Values): Value {
  const i = query_tags!.slice(3, 0, 1);
  const j = transposed(repeatHeads(key_tags!.slice(3, 0, 1), i));
  const near = i
    .sub(j)
    .apply('Abs')
    .lessOrEqual(window / 2);
  const predicted = pairProducts(query_tags!.slice(3, 1), key_tags!.slice(3, 1)).greater(0);
  return predicted.or(near).or(i.less(globals)).or(j.less(globals));
}

/**
 * Newton's method on the p-norm of [x − τ]₊, which is convex and nearly straight, so that it closes in from below.
 * Sparsemax is the slowest: a step may do no more than halve the keys above τ.
 */
function entmaxNodes(logits: Value, alpha: number): Value {
  const [p, steps] = [1 / (alpha - 1), alpha > 1.5 ? 20 : 10];
  const x = logits.sub(logits.max(3).apply('Max', [hidden / 10])).mul(alpha - 1);
  const total = (y: Value): Value => y.sum(3).apply('Max', [1e-30]);
  let tau = logits.builder.scalar(-1);
  for (let step = 0; ; step++) {
    const excess = x.sub(tau).apply('Relu');
    const slopes = p === 2 ? excess : p === 1 ? excess.apply('Sign') : excess.apply('Pow', [p - 1]);
    const weights = slopes.mul(excess);
    const mass = total(weights);
    if (step === steps) return weights.div(mass);
    const gap = mass.sub(mass.apply('Pow', [2 - alpha]));
    // The floor holds an empty row still.
    tau = tau.add(gap.div(total(slopes))).apply('Max', [-1]);
  }
}
