import { type Operator, refuseOtherMasks, sharedInputs } from '../definition.js';
import { body } from './body.js';
import { reference } from './reference.js';
import { attributes } from './settings.js';

function refuseTail(causal: boolean, tail: string): string | undefined {
  return causal && tail === 'rectified'
    ? 'tail=rectified has no causal form, as it would let tokens see later ones; use tail=landmarks'
    : undefined;
}

export const BlockSparseAttn: Operator<typeof attributes> = {
  name: 'BlockSparseAttn',
  summary: 'Attention over chosen blocks of keys, and a summary of the rest',
  paper: 'Liu et al., Rectified SpaAttn: Revisiting Attention Sparsity for Efficient Video Generation, 2025',
  exact: false,
  inputs: [...sharedInputs, 'offset', 'block_mask'],
  attributes,
  refuse: (site, { tail }) => refuseTail(site.causal, tail) ?? refuseOtherMasks(site),
  check({ block_mask: given }, { causal, tail }) {
    if (given && given.type !== 'bool') return `block_mask must be bool, not ${given.type}`;
    return refuseTail(Boolean(causal), tail);
  },
  reference,
  body,
};
