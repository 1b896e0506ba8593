// Attention over some of the keys, in a form that can be joined with attention over the others.
import { type Operator, sharedInputs } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const PartialAttn: Operator<typeof attributes> = {
  name: 'PartialAttn',
  summary: "Exact attention, and the logarithm of each row's denominator",
  paper: 'Milakov and Gimelshein, Online normalizer calculation for softmax, 2018',
  causal: 'optional',
  cost: 'n²',
  exact: true,
  inputs: [...sharedInputs, 'offset'],
  attributes,
  reference,
  body,
};
