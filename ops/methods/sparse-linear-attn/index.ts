import { type Operator, refuseOtherMasks } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const SparseLinearAttn: Operator<typeof attributes> = {
  name: 'SparseLinearAttn',
  summary: 'Attention over the strongest blocks, plus projected linear attention over the middling ones',
  paper: 'Zhang et al., SLA: Beyond Sparsity in Diffusion Transformers via Fine-Tunable Sparse-Linear Attention, 2025',
  causal: 'never',
  cost: 'n² · keep',
  needsTraining: 'its linear branch is a learned correction, and no estimate of the blocks that it skips',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'projection', 'projection_bias'],
  attributes,
  refuse: refuseOtherMasks,
  reference,
  body,
};
