import { type Operator, refuseOtherMasks, stateTensors } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const PerformerAttn: Operator<typeof attributes> = {
  name: 'PerformerAttn',
  summary: 'Linear attention on orthogonal random features',
  paper:
    'Choromanski et al., Masked Language Modeling for Proteins via Linearly Scalable Long-Context Transformers, 2020',
  causal: 'optional',
  cost: 'n · features',
  needsTraining: 'its ReLU features do not approximate the softmax, and the others do so too roughly for real logits',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'projection', 'phases', 'past_state', 'past_shift'],
  attributes,
  refuse: refuseOtherMasks,
  state: { tensors: stateTensors(['state', 'shift']), reference, body },
  check({ projection, phases }, { mode, features }) {
    if (!features && (mode !== 'relu' || projection)) return 'features=0 needs mode=relu, and takes no projection';
    return phases && mode !== 'cosine' ? 'phases need mode=cosine' : undefined;
  },
  reference: (inputs, values) => reference(inputs, values).O,
  body: (inputs, values) => body(inputs, values).O,
};
