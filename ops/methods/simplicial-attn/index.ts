import { type Operator, refuseOtherMasks } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const SimplicialAttn: Operator<typeof attributes> = {
  name: 'SimplicialAttn',
  summary: 'Attention over pairs of keys from two windows',
  paper: 'Fast and Simplex: 2-Simplicial Attention in Triton',
  causal: 'always',
  cost: 'n · window · second window',
  needsTraining: 'it reads second keys and values, from projections of their own',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'K2', 'V2'],
  attributes,
  refuse: refuseOtherMasks,
  reference,
  body,
};
