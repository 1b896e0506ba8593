import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { attentionWork } from '../../core/workload.js';
import { attributes, planOf } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

/** Sorting and moving a query's share of the tokens costs about as much as seeing so many keys. */
const handling = 128;

export const HyperAttn: Operator<typeof attributes> = {
  name: 'HyperAttn',
  summary: 'Attention within blocks of tokens sorted by a hash, and over a sample of the other keys',
  paper: 'Han et al., HyperAttention: Long-context Attention in Near-Linear Time, 2023',
  causal: 'optional',
  cost: 'n · (block + samples), times log n if causal',
  exact: false,
  inputs: [...sharedInputs, 'offset'],
  attributes,
  refuse: refuseOtherMasks,
  tuning: {
    candidates: ({ queries, keys, causal }) =>
      [128, 256]
        .filter((block) => (causal ? 32 : 8) * block <= Math.min(queries, keys))
        .map((block) => ({ block, samples: block, ...(causal && { leaf: 4 * block }) })),
    work(site, values) {
      const { block, samples, leaf, overlap } = planOf(values);
      const level = block + samples + handling;
      const levels = Math.max(0, Math.ceil(Math.log2(site.keys / leaf)));
      return attentionWork(site, site.causal ? leaf / 2 + overlap + handling + (levels * level) / 2 : level);
    },
  },
  reference,
  body,
};
