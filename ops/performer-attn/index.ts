import { type Operator, refuseOtherMasks } from '../definition.js';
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
  needsTraining: 'Its ReLU features do not approximate the softmax, and the others do so too roughly for real logits.',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'projection', 'phases', 'past_state', 'past_shift'],
  attributes,
  refuse: refuseOtherMasks,
  state: {
    tensors: [
      { input: 'past_state', output: 'present_state', type: 'float32' },
      { input: 'past_shift', output: 'present_shift', type: 'float32' },
    ],
    reference,
    body,
  },
  check({ projection, phases, past_state }, { kind, features, causal }) {
    if (!features && (kind !== 'relu' || projection)) return 'features=0 needs kind=relu, and takes no projection';
    if (phases && kind !== 'cosine') return 'phases need kind=cosine';
    return past_state && !causal ? 'state needs causal=1' : undefined;
  },
  reference: (inputs, values) => reference(inputs, values).O,
  body: (inputs, values) => body(inputs, values).O,
};
