import type { Value } from '../../../builder/value.js';
import type { Settings } from '../../core/attributes.js';
import { callWithState } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { PartialAttn } from './index.js';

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
