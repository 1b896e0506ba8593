import { type Operator, sharedInputs } from '../../core/definition.js';
import { attentionWork, exactWork, type Workload } from '../../core/workload.js';
import { count } from '../../shared/reference/attention.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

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
  reference,
  body,
};

/** An estimate, for ALiBi's usual slopes of 2^(−8h / heads) and scores within ±20. */
function workUnderAlibi(site: Workload, { epsilon }: { epsilon: number }): number {
  const margin = 2 * 20 + Math.log(site.keys / epsilon);
  const windows = count(site.heads).map((h) => margin * 2 ** ((8 * (h + 1)) / site.heads));
  return windows.reduce((work, keys) => work + Math.min(attentionWork(site, keys), exactWork(site)) / site.heads, 0);
}
