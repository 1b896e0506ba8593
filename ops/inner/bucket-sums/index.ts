// Sums of values through hash tables.
import { type Operator, stateTensors } from '../../core/definition.js';
import { bucketAttributes } from './attributes.js';
import { body, bodyWithState } from './body.js';
import { reference, referenceWithState } from './reference.js';

/** `[batch, key heads, hashes · 2^bits, value channels]`, zeros at first. */
export const tables = stateTensors(['tables']);

/**
 * Each channel of Q and K is the code of one hash. A code that is not an integer below 2^bits matches nothing. `mask` is
 * key padding.
 */
export const BucketSums: Operator<typeof bucketAttributes> = {
  name: 'BucketSums',
  summary: "For each query, the sum over all hashes of the values whose keys share the query's code",
  paper: 'Zeng et al., You Only Sample (Almost) Once: Linear Cost Self-Attention Via Bernoulli Sampling, 2021',
  causal: 'optional',
  cost: 'n · hashes',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', tables[0].input],
  attributes: bucketAttributes,
  state: { tensors: tables, reference: referenceWithState, body: bodyWithState },
  reference,
  body,
};
