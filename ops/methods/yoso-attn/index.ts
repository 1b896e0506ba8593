import { type Operator, refuseOtherMasks } from '../../core/definition.js';
import { BucketSums, tables } from '../../inner/bucket-sums/index.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const YosoAttn: Operator<typeof attributes> = {
  name: 'YosoAttn',
  summary: 'Attention whose weights are the collisions of random hashes',
  paper: BucketSums.paper,
  causal: 'optional',
  cost: 'n · hashes (sampled), n² (expectation)',
  needsTraining: 'it weighs keys by their angle alone, and its outputs have unit length',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'projection', tables[0].input],
  attributes,
  refuse: refuseOtherMasks,
  check: (inputs, values) =>
    values.mode === 'expectation' && (inputs.projection || inputs.past_tables)
      ? 'a projection and state need mode=sampled'
      : undefined,
  state: { tensors: tables, reference, body },
  reference,
  body,
};
