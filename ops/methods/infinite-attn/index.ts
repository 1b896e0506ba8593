import { type Operator, refuseOtherMasks } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const InfiniteAttn: Operator<typeof attributes> = {
  name: 'InfiniteAttn',
  summary: 'ReLU weights under one norm for the whole head, or one step towards their leading eigenvector',
  paper: 'Roffo, Infinite Self-Attention, 2026',
  causal: 'never',
  cost: 'n² (pure), n (linear)',
  needsTraining: 'neither of its forms approximates softmax',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'head_gains'],
  attributes,
  refuse: refuseOtherMasks,
  reference,
  body,
};
