import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { hidePairs, scaled } from '../../shared/body/attention.js';
import { mixValues, pairProducts, squaredNorms, transposed } from '../../shared/body/rows.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import type { Values } from './attributes.js';

/** The score of a pair that takes no part. It is finite, so that an empty row makes no NaN. */
const hidden = -1e30;

export function body(inputs: Inputs<Value>, values: Values): Value | Outputs<Value> {
  const { Q, K, V } = inputs;
  const scores = pairProducts(scaled(Q, values), K);
  const kept = inputs.query_tags ? keptPairs(inputs, values).where(scores, hidden) : scores;
  const logits = hidePairs(kept, inputs, values.causal, hidden);
  if (values.weights === 'entmax') return mixValues(entmaxNodes(logits, values.alpha), V);
  const weights = logits.apply('Relu');
  const [O, squares] = [mixValues(weights, V), squaredNorms(weights)];
  return { O, squares: squares.expand([O.dim(0), 1, 1, 1]) };
}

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
