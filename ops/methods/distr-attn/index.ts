import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { exactWork } from '../../core/workload.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const DistrAttn: Operator<typeof attributes> = {
  name: 'DistrAttn',
  summary: 'Attention with shorter products, from merging the channels in which a block of queries is alike',
  paper: 'Jin et al., DistrAttention: An Efficient and Flexible Self-Attention Mechanism on Modern GPUs, 2025',
  causal: 'optional',
  cost: 'n²',
  exact: false,
  inputs: [...sharedInputs, 'offset'],
  attributes,
  refuse: refuseOtherMasks,
  tuning: {
    candidates: ({ queries, channels }) => (queries >= 1024 && channels >= 32 ? [{ block: 256 }] : []),
    // Summing a key is bound by memory, and costs about as much as scoring it for 32 queries.
    work: (site, { group_size, block }) =>
      exactWork({ ...site, channels: site.channels * (1 / group_size + 32 / block) }),
  },
  reference,
  body,
};
