import type { Value } from '../../../builder/value.js';
import { callWithState } from '../../core/call.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { BucketSums } from '../../inner/bucket-sums/index.js';
import { hidePairs } from '../../shared/body/attention.js';
import { keyPadding } from '../../shared/body/padding.js';
import { mixValues, pairProducts, unitRows } from '../../shared/body/rows.js';
import { codesOf, shortest, type Values } from './attributes.js';

const unit = (x: Value): Value => unitRows(x, shortest);

/** arccos(x) / √(1 − x) on [0, 1], highest power first: Abramowitz and Stegun's 4.4.46, good to 2e-8. */
const arccosSeries = [
  -0.0012624911, 0.0066700901, -0.0170881256, 0.030891881, -0.0501743046, 0.0889789874, -0.2145988016, 1.570796305,
];

/** 1 − arccos(x)/π. Not by Acos, of which WebGPU promises only four digits. */
function signAgreement(cosines: Value): Value {
  const [b, size] = [cosines.builder, cosines.apply('Abs')];
  const series = arccosSeries.map((term) => b.scalar(term / Math.PI)).reduce((sum, term) => sum.mul(size).add(term));
  const acute = b.scalar(1).sub(size).apply('Relu').apply('Sqrt').mul(series);
  return cosines.greater(0).where(b.scalar(1).sub(acute), acute);
}

export function body(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const { Q, K, V, past_tables } = inputs;
  const { bits, causal } = values;
  const mask = inputs.mask && keyPadding(inputs.mask, K);

  if (values.mode === 'expectation') {
    const weights = signAgreement(pairProducts(unit(Q), unit(K))).apply('Pow', [bits]);
    return { O: unit(mixValues(hidePairs(weights, { Q, K, V, mask }, causal, 0), V)) };
  }
  const [queries, keys] = [Q, K].map((x) => codesOf(x, inputs.projection, values));
  const call = { Q: queries, K: keys, V, mask, past_tables };
  // The mean over the hashes needs no division, as only its direction is kept.
  const { O, ...state } = callWithState(BucketSums, call, { bits, causal });
  return { O: unit(O), ...state };
}
