// Attention whose weights are zero below a threshold: α-entmax, or a plain ReLU.
import type { Operator } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

/**
 * `mask` is key padding. The tags are float32, shaped like Q and K but for their width, and never packed. Column 0 is a
 * token's place. With tags, a pair is kept only if its places are within the window, one of them is global, or the other
 * columns have a positive product.
 */
export const ThresholdAttn: Operator<typeof attributes> = {
  name: 'ThresholdAttn',
  summary: 'Attention by α-entmax or ReLU, over the pairs that a cheap test keeps',
  paper: 'Peters et al., Sparse Sequence-to-Sequence Models, 2019',
  causal: 'optional',
  cost: 'n²',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'query_tags', 'key_tags'],
  attributes,
  reference,
  body,
};
