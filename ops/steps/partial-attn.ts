// Attention over some of the keys, in a form that can be joined with attention over the others.
import type { Value } from '../../builder/value.js';
import type { Settings } from '../attributes.js';
import { attentionLogits, exactAttention } from '../body/attention.js';
import { callWithState } from '../call.js';
import { bandAttributes, type Inputs, type Operator, sharedAttributes, sharedInputs } from '../definition.js';
import { count, logSum, Problem } from '../reference/attention.js';

const attributes = { ...sharedAttributes, ...bandAttributes };

export const PartialAttn: Operator<typeof attributes> = {
  name: 'PartialAttn',
  summary: "Exact attention, and the logarithm of each row's denominator",
  paper: 'Milakov and Gimelshein, Online normalizer calculation for softmax, 2018',
  causal: 'optional',
  cost: 'n²',
  exact: true,
  inputs: [...sharedInputs, 'offset'],
  attributes,

  reference(inputs, values) {
    const problem = new Problem(inputs, values);
    const { batch, heads, queries } = problem;
    const data = count(batch).flatMap((b) => count(heads).flatMap((h) => problem.logits(b, h).map(logSum)));
    return {
      O: problem.output((b, h) => problem.exact(b, h)),
      log_sums: { type: 'float64', dims: [batch, heads, queries, 1], data },
    };
  },

  body(inputs, values) {
    const [O, logits] = [exactAttention(inputs, values), attentionLogits(inputs, values)];
    const top = logits.max(3);
    const logSums = logits.sub(top).apply('Exp').sum(3).apply('Log').add(top);
    return {
      O,
      log_sums: top
        .equal(-Infinity)
        .where(top, logSums)
        .expand([O.dim(0), 1, 1, 1]),
    };
  },
};

export interface Part {
  O: Value;
  /** `[…, 1]` beside the channels of `O`. −∞ where a query sees no key. */
  logSums: Value;
}

export function attendPart(inputs: Inputs<Value>, settings: Partial<Settings> = {}): Part {
  const { O, log_sums } = callWithState(PartialAttn, inputs, settings);
  return { O, logSums: log_sums };
}

/** Keeps −∞ − (−∞) and 0 / 0 out of a row that sees nothing. */
const [lowestTop, leastTotal] = [-3e38, 1e-30];

/** One softmax over the keys of all the parts, which must have none in common. */
export function joinParts(parts: readonly Part[]): Part {
  if (parts.length === 1) return parts[0];
  const all = parts.map(({ logSums }) => logSums);
  const top = all[0].apply('Max', [...all.slice(1), lowestTop]);
  const weights = all.map((logSums) => logSums.sub(top).apply('Exp'));
  const total = weights.reduce((a, b) => a.add(b));
  const divisor = total.apply('Max', [leastTotal]);
  return {
    O: parts.map(({ O }, at) => O.mul(weights[at].div(divisor))).reduce((a, b) => a.add(b)),
    logSums: total.apply('Log').add(top),
  };
}
