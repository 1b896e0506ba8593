import { type Operator, refuseUnlessPadding, sharedInputs } from '../definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const NystromAttn: Operator<typeof attributes> = {
  name: 'NystromAttn',
  summary: 'Attention through landmarks, fitted to the exact output of a few queries',
  paper: 'Kidambi and Nair, Plug-and-Play Linear Attention for Pre-trained Image and Video Restoration Models',
  exact: false,
  inputs: sharedInputs,
  attributes,
  refuse: refuseUnlessPadding,
  reference,
  body,
};
