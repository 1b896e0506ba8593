import type { Value } from '../../../builder/value.js';
import { callWithState } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { ThresholdAttn } from '../../inner/threshold-attn/index.js';
import { keyPadding, liveQueries } from '../../shared/body/padding.js';
import { mixValues, norms, pairProducts, transposed } from '../../shared/body/rows.js';
import { epsilon, type Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  const { Q, K, V, head_gains } = inputs;
  const mask = inputs.mask && keyPadding(inputs.mask, K);
  const live = mask && liveQueries(Q, transposed(mask), !!values.self_attention);
  const ofLive = (x: Value): Value => live?.where(x, 0) ?? x;
  const gain = head_gains?.reshape([1, -1, 1, 1]).mul(values.gain) ?? Q.builder.scalar(values.gain);

  if (values.mode === 'pure') {
    const { O, squares } = callWithState(ThresholdAttn, { Q, K, V, mask }, { weights: 'relu', scale: 1 });
    return O.mul(gain.div(ofLive(squares).sum(2).apply('Sqrt').add(epsilon)));
  }
  const shares = (x: Value): Value => x.div(x.sum(3).add(epsilon));
  const centre = shares(transposed(ofLive(norms(Q)))).matmul(Q);
  const scores = pairProducts(centre, K).apply('Relu');
  const context = mixValues(shares(mask?.where(scores, 0) ?? scores), V);
  return context.mul(gain).expand([1, 1, Q.dim(2), 1]);
}
