import type { Value } from '../builder/value.js';
import { int } from './attributes.js';
import { scaled } from './body/attention.js';
import { masking } from './body/kernel-settings.js';
import { repeatHeads } from './body/tokens.js';
import { callOperator } from './call.js';
import { type Inputs, type Operator, sharedAttributes, sharedInputs } from './definition.js';
import { FlashAttn } from './flash-attn.js';
import { at, count, dot, matrixRows, Problem, type Row, sum } from './reference/attention.js';

const attributes = {
  window: int(0, [0, 1024], "The side of the square window, in tokens. Needed with the network's weights."),
  frequencies: int(10, [0, 24], 'Octaves of sines and cosines that the network reads'),
  ...sharedAttributes,
};

const factorInputs = ['query_factors', 'key_factors'];
const networkInputs = ['hidden_weight', 'hidden_bias', 'query_weight', 'key_weight'];

export const RankBiasAttn: Operator<typeof attributes> = {
  name: 'RankBiasAttn',
  summary: 'Exact attention with a low-rank position bias, carried as extra channels',
  paper: 'Lee et al., Rank-Factorized Implicit Neural Bias: Scaling Super-Resolution Transformer with FlashAttention',
  causal: 'never',
  cost: 'n²',
  needsTraining: 'its position bias is learned',
  exact: false,
  inputs: [...sharedInputs, ...factorInputs, ...networkInputs],
  attributes,

  check(inputs, { window }) {
    const given = [...factorInputs, ...networkInputs].filter((name) => inputs[name]);
    if (![[], factorInputs, networkInputs].some((names) => `${names}` === `${given}`)) {
      return `it takes either ${factorInputs.join(' and ')}, or all of ${networkInputs.join(', ')}`;
    }
    return inputs.hidden_weight && !window ? 'the network needs the attribute "window"' : undefined;
  },

  reference(inputs, values) {
    const problem = new Problem(inputs, values);
    const times = (row: Row, by: Row[]): Row => by[0].map((_, c) => sum(row.map((x, r) => x * by[r][c])));
    const hidden = (token: number): Row => {
      const { window: side, frequencies } = values;
      const x = [token % side, Math.floor(token / side)].map((cell) => (2 * cell + 1) / side - 1);
      const waves = count(frequencies).flatMap((l) => [Math.sin, Math.cos].flatMap((f) => x.map((t) => f(2 ** l * t))));
      return times([...x, ...waves], matrixRows(inputs.hidden_weight!)).map((y, c) =>
        Math.max(y + at(inputs.hidden_bias!, c), 0),
      );
    };
    const factors = (side: string, h: number): Row[] | undefined => {
      const [given, weight] = [inputs[`${side}_factors`], inputs[`${side}_weight`]];
      return weight
        ? count(values.window ** 2).map((t) => times(hidden(t), matrixRows(weight, h)))
        : given && matrixRows(given, h);
    };
    return problem.output((b, h) => {
      const [keys, [left, right]] = [problem.rows('K', b, h), [factors('query', h), factors('key', h)]];
      return problem.rows('Q', b, h).map((query, i) => {
        const logits = keys.map((key, j) => {
          const position = left ? dot(left[i], right![j]) / Math.sqrt(left[i].length) : 0;
          return problem.logit(problem.capped(problem.scale * dot(query, key) + position), b, h, i, j);
        });
        return problem.mix(logits, problem.rows('V', b, h));
      });
    });
  },

  body(inputs, { window, frequencies, ...shared }) {
    const { Q, K, V, bias, mask } = inputs;
    const [left, right] = inputs.hidden_weight
      ? network(inputs, window, frequencies)
      : factorInputs.map((name) => inputs[name]);
    const settings = masking(shared);
    if (!left || !right) return callOperator(FlashAttn, { Q, K, V, bias, mask }, settings);

    const widened = (x: Value, factors: Value): Value =>
      x.builder.concat([x, factors.expand([x.dim(0), x.dim(1), 1, 1])], 3);
    const rootOfRank = left.dim(-1).cast('float32').apply('Sqrt');
    const wide = { Q: widened(scaled(Q, shared), left.div(rootOfRank)), K: widened(repeatHeads(K, Q), right) };
    return callOperator(FlashAttn, { ...wide, V, bias, mask }, { ...settings, scale: 1 });
  },
};

/** The factors of queries and of keys. With stored weights, ORT computes them once, as the model loads. */
function network(inputs: Inputs<Value>, side: number, frequencies: number): Value[] {
  const b = inputs.Q.builder;
  // The table is made here, in float64: the angles are too large for the sine of a GPU.
  const data = Array.from({ length: side }, (_, cell) => {
    const x = (2 * cell + 1) / side - 1;
    return [x, ...Array.from({ length: frequencies }, (_, l) => [Math.sin(2 ** l * x), Math.cos(2 ** l * x)]).flat()];
  }).flat();
  const table = b.constant({ type: 'float32', dims: [side, 1 + 2 * frequencies, 1], data });
  const [ofColumn, ofRow] = [0, 1].map((axis) => table.unsqueeze(axis).expand([side, side, 1, 1]));
  const features = b.concat([ofColumn, ofRow], 3).reshape([side * side, -1]);
  const hidden = features.matmul(inputs.hidden_weight!).add(inputs.hidden_bias!).apply('Relu');
  return [hidden.matmul(inputs.query_weight!), hidden.matmul(inputs.key_weight!)];
}
