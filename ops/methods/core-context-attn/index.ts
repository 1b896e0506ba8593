import { type Operator, refuseOtherMasks, stateTensors } from '../../core/definition.js';
import { checkRotation } from '../../shared/body/timeline.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

const tensors = stateTensors(['keys', 'values', 'core_keys', 'core_values', 'length'], ['length']);

export const CoreContextAttn: Operator<typeof attributes> = {
  name: 'CoreContextAttn',
  summary: 'Attention to a window of tokens, and to one pooled core for each earlier group',
  paper: 'Chen et al., Core Context Aware Attention for Long Context Language Modeling, 2024',
  causal: 'always',
  cost: 'n · (n / group_size + window)',
  needsTraining: 'beyond its window it sees only pooled keys, which a model must learn to read',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'alpha', 'cos', 'sin', ...tensors.map(({ input }) => input)],
  attributes,
  refuse: refuseOtherMasks,
  check: (inputs, { mode }) => (inputs.alpha && mode === 'joint' ? 'mode=joint takes no alpha' : checkRotation(inputs)),
  state: { tensors, reference, body },
  reference,
  body,
};
