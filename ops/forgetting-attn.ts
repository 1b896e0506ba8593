import type { Value } from '../builder/value.js';
import { float } from './attributes.js';
import { exactAttention, queryPositions } from './body/attention.js';
import { positions, runningSums } from './body/rows.js';
import { type Inputs, type Operator, sharedAttributes, sharedInputs } from './definition.js';
import { at, count, Problem } from './reference/attention.js';
import { attentionWork, exactWork, type Workload } from './workload.js';

/** A gate of 0 would give ∞ − ∞ in the running sums. */
export const leastLogGate = -1000;

const attributes = {
  epsilon: float(
    4.54e-5,
    '0 or more, and below 1',
    (weight) => weight >= 0 && weight < 1,
    'The most weight that the skipped keys of a query can have together; 0 skips none',
  ),
  score_bound: float(
    0,
    '0 or more',
    (bound) => bound >= 0 && bound < Infinity,
    'A promise that no scaled product is larger in size; 0 measures a bound in each call',
  ),
  ...sharedAttributes,
};

export const ForgettingAttn: Operator<typeof attributes> = {
  name: 'ForgettingAttn',
  summary: 'Attention under forget gates or ALiBi, skipping the keys that provably no longer matter',
  paper: 'Lin et al., Adaptive Computation Pruning for the Forgetting Transformer, 2025',
  causal: 'always',
  cost: 'n · window',
  suits: 'models with ALiBi or forget gates',
  exact: false,
  inputs: [...sharedInputs, 'offset', 'log_gates'],
  attributes,

  refuse({ mask, bias }) {
    if (!bias?.perHead) return 'the site has no bias for each head, such as ALiBi, so nothing fades';
    if (!bias.perQuery && !mask?.perQuery) return undefined;
    return `its ${bias.perQuery ? 'bias' : 'mask'} differs between queries, so no key is provably forgotten`;
  },

  check({ log_gates: gates }, { mask_value }) {
    if (gates && !/^float(16|32)$/.test(gates.type)) return `log_gates must be float32 or float16, not ${gates.type}`;
    return gates && mask_value > -Infinity
      ? 'with log_gates, mask_value must be −∞, or gates could outweigh it'
      : undefined;
  },

  tuning: {
    bounded: true,
    // The bound is so loose that a larger `epsilon` hardly shortens the windows.
    candidates: ({ causal, keys }) => (causal && keys >= 256 ? [{}] : []),
    work: workUnderAlibi,
  },

  // Both of these skip nothing, which `epsilon` always permits.
  reference(inputs, values) {
    const problem = new Problem(inputs, { ...values, causal: 1 });
    const { log_gates: gates } = inputs;
    return problem.output((b, h) => {
      const [keys, rows] = [problem.rows('K', b, h), problem.rows('V', b, h)];
      const logs = count(problem.keys).map((t) =>
        gates ? Math.min(Math.max(at(gates, b, h, t), leastLogGate), 0) : 0,
      );
      return problem.rows('Q', b, h).map((query, i) => {
        const decay = logs.map(() => 0);
        for (let j = Math.min(problem.position(b, i), problem.keys - 1); j > 0; j--) decay[j - 1] = decay[j] + logs[j];
        const logits = keys.map((key, j) => problem.logit(problem.score(query, key) + decay[j], b, h, i, j));
        return problem.mix(logits, rows);
      });
    });
  },

  body(inputs, values) {
    const biases = [inputs.bias, inputs.log_gates && decayOf(inputs.log_gates, inputs)].filter((x) => x !== undefined);
    const bias = biases.length > 1 ? biases[0].add(biases[1]) : biases[0];
    return exactAttention({ ...inputs, bias }, { ...values, causal: 1 });
  },
};

/** Each row is summed back from its own query, since differences of one running sum would lose their digits. */
function decayOf(logGates: Value, inputs: Inputs<Value>): Value {
  const logs = logGates.apply('Clip', [leastLogGate, 0]).unsqueeze(2);
  const passed = positions(inputs.K.dim(2), 3).greater(queryPositions(inputs)).where(0, logs);
  return runningSums(passed, 3, { exclusive: 1, reverse: 1 });
}

/** An estimate, for ALiBi's usual slopes of 2^(−8h / heads) and scores within ±20. */
function workUnderAlibi(site: Workload, { epsilon }: { epsilon: number }): number {
  const margin = 2 * 20 + Math.log(site.keys / epsilon);
  const windows = count(site.heads).map((h) => margin * 2 ** ((8 * (h + 1)) / site.heads));
  return windows.reduce((work, keys) => work + Math.min(attentionWork(site, keys), exactWork(site)) / site.heads, 0);
}
