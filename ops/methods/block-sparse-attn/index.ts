import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';
import { candidates, work } from './tuning.js';

function refuseTail(causal: boolean, tail: string): string | undefined {
  return causal && tail === 'rectified'
    ? 'tail=rectified has no causal form, as it would let tokens see later ones; use tail=landmarks'
    : undefined;
}

export const BlockSparseAttn: Operator<typeof attributes> = {
  name: 'BlockSparseAttn',
  summary: 'Attention over chosen blocks of keys, and a summary of the rest',
  paper: 'Liu et al., Rectified SpaAttn: Revisiting Attention Sparsity for Efficient Video Generation, 2025',
  causal: 'optional',
  cost: 'n² · keep',
  exact: false,
  inputs: [...sharedInputs, 'offset', 'block_mask'],
  attributes,
  refuse: (site, { tail }) => refuseTail(site.causal, tail) ?? refuseOtherMasks(site),
  check({ block_mask: given }, { causal, tail, select }) {
    if (select === 'probes' && given) return 'select=probes chooses single keys, and so takes no block_mask';
    if (select === 'probes' && tail === 'rectified') return 'select=probes has no tail=rectified; use tail=landmarks';
    if (given && given.type !== 'bool') return `block_mask must be bool, not ${given.type}`;
    return refuseTail(Boolean(causal), tail);
  },
  tuning: { candidates, work },
  reference,
  body,
};
