import type { Tensor } from '../builder/tensor.js';
import type { Value } from '../builder/value.js';
import { choice, float, type ValuesOf } from './attributes.js';
import { keyPadding, liveQueries } from './body/padding.js';
import { mixValues, norms, pairProducts, transposed } from './body/rows.js';
import { callWithState } from './call.js';
import { type Inputs, layoutAttributes, type Operator, paddingAttributes, refuseOtherMasks } from './definition.js';
import { at, count, dot, norm, Problem, type Row, sum } from './reference/attention.js';
import { liveTokens } from './reference/padding.js';
import { weightedSums } from './reference/weights.js';
import { ThresholdAttn } from './steps/threshold-attn.js';

const attributes = {
  ...layoutAttributes,
  mode: choice(['pure', 'linear'], 'ReLU scores over their Frobenius norm, or one row of weights for all queries'),
  gain: float(0.7, 'finite', Number.isFinite, 'Factor on the output, γ'),
  self_attention: paddingAttributes.self_attention,
};
type Values = ValuesOf<typeof attributes>;

const epsilon = 1e-6;

export const InfiniteAttn: Operator<typeof attributes> = {
  name: 'InfiniteAttn',
  summary: 'ReLU weights under one norm for the whole head, or one step towards their leading eigenvector',
  paper: 'Roffo, Infinite Self-Attention, 2026',
  causal: 'never',
  cost: 'n² (pure), n (linear)',
  needsTraining: 'neither of its forms approximates softmax',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'head_gains'],
  attributes,
  refuse: refuseOtherMasks,
  reference,
  body,
};

function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  return problem.output((b, h) => {
    const live = liveTokens(problem, b);
    const [queries, keys] = ['Q', 'K'].map((name) => problem.rows(name, b, h));
    const scores = (q: Row): Row => keys.map((k, j) => (live.keys.includes(j) ? Math.max(dot(q, k), 0) : 0));
    const over = (row: Row, total: number): Row => row.map((x) => x / (total + epsilon));

    const pure = (): Row[] => {
      const P = queries.map(scores);
      const frobenius = norm(live.queries.flatMap((i) => P[i]));
      return P.map((row) => over(row, frobenius));
    };
    const linear = (): Row[] => {
      const energies = live.queries.map((i) => norm(queries[i]));
      const shares = over(energies, sum(energies));
      const s = scores(count(inputs.Q.dims[3]).map((c) => sum(live.queries.map((i, n) => shares[n] * queries[i][c]))));
      return queries.map(() => over(s, sum(s)));
    };
    const gain = values.gain * (inputs.head_gains ? at(inputs.head_gains, h) : 1);
    const sums = weightedSums(problem, b, h, values.mode === 'pure' ? pure() : linear());
    return sums.map((row) => row.map((x) => gain * x));
  });
}

function body(inputs: Inputs<Value>, values: Values): Value {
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
