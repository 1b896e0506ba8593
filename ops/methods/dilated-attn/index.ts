import { type Operator, refuseOtherMasks, stateTensors } from '../../core/definition.js';
import { checkRotation } from '../../shared/body/timeline.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

const tensors = stateTensors(['keys', 'values', 'far_keys', 'far_values', 'scan', 'length'], ['length']);

export const DilatedAttn: Operator<typeof attributes> = {
  name: 'DilatedAttn',
  summary: 'A gated recurrence on keys and values, then attention to every few of them',
  paper:
    'Wei and Gulcehre, RAT+: Train Dense, Infer Sparse - Recurrence Augmented Attention for Dilated Inference, 2026',
  causal: 'always',
  cost: 'n · (n / dilation + window)',
  needsTraining: 'it skips most keys, and relies on learned gates to carry them into the others',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'log_gates', 'cos', 'sin', ...tensors.map(({ input }) => input)],
  attributes,
  refuse: refuseOtherMasks,
  check: checkRotation,
  state: { tensors, reference, body },
  reference,
  body,
};
