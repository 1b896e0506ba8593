import { type Operator, refuseOtherMasks, stateTensors } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const SlayAttn: Operator<typeof attributes> = {
  name: 'SlayAttn',
  summary: 'Linear attention on features of the spherical Yat kernel',
  paper: 'Luna, Bouhsine and Choromanski, SLAY: Geometry-Aware Spherical Linearized Attention with Yat-Kernel',
  causal: 'optional',
  cost: 'n · nodes · features · anchors',
  needsTraining: 'it approximates a kernel of the angle between query and key, not the softmax',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'anchor_vectors', 'frequencies', 'past_state'],
  attributes,
  refuse: refuseOtherMasks,
  state: { tensors: stateTensors(['state']), reference, body },
  check: ({ anchor_vectors }, { anchors }) =>
    anchor_vectors && !anchors ? 'anchors=0 takes no anchor_vectors' : undefined,
  reference: (inputs, values) => reference(inputs, values).O,
  body: (inputs, values) => body(inputs, values).O,
};
