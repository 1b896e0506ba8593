import { type Operator, refuseOtherMasks, stateTensors } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { chunked } from './body.js';
import { recurrent } from './reference.js';

export const LinearAttn: Operator<typeof attributes> = {
  name: 'LinearAttn',
  summary: 'A decaying sum of key-value products in place of the softmax',
  paper: 'Qin et al., Accelerating Linear Attention Design by Unifying Forward & Backward Propagation',
  causal: 'always',
  cost: 'n',
  needsTraining: 'it has no softmax, and does not approximate one',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'key_log_decay', 'value_log_decay', 'past_state'],
  attributes,
  refuse: (site, { reverse }) => (reverse ? 'reverse=1 would let tokens see later ones' : refuseOtherMasks(site)),
  state: {
    tensors: stateTensors(['state']),
    reference: recurrent,
    body: chunked,
  },
  reference: (inputs, values) => recurrent(inputs, values).O,
  body: (inputs, values) => chunked(inputs, values).O,
};
