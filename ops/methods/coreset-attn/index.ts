import type { Value } from '../../../builder/value.js';
import { type Inputs, type Operator, paddingPenalty, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { attentionWork } from '../../core/workload.js';
import { attributes, cacheNames, sizeOf, type Values } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

function check(inputs: Inputs<Value>, { compress, causal, mask_value }: Values): string | undefined {
  const missing = cacheNames.filter((name) => !inputs[name]);
  if (missing.length < cacheNames.length) {
    if (missing.length) return `a cache also needs ${missing.join(', ')}`;
    return compress ? 'a cache cannot be compressed again; leave out the cache or compress=1' : undefined;
  }
  if (!compress) return causal ? 'only compress=1 and a call with a cache can be causal' : undefined;
  return inputs.bias || (inputs.mask && mask_value > paddingPenalty)
    ? `compress=1 can honour only padding: pass no bias, and a mask_value of ${paddingPenalty} or less`
    : undefined;
}

/** Choosing a pivot costs about as much as so many queries, since each pass over the keys waits for memory. */
const queriesPerPivot = 16;

export const CoresetAttn: Operator<typeof attributes> = {
  name: 'CoresetAttn',
  summary: 'Attention over a few chosen keys, weighted to stand for all; also compresses a cache',
  paper: 'Anonymous authors, WildCat: Near-Linear Attention in Theory and Practice',
  causal: 'never',
  cost: 'n · bins · pivots',
  exact: false,
  inputs: [...sharedInputs, ...cacheNames],
  attributes,
  refuse: (site, { compress }) =>
    compress ? 'compress=1 adds outputs that the model would not use; it is for the builder' : refuseOtherMasks(site),
  check,
  tuning: {
    candidates: ({ queries, keys }) =>
      Math.min(queries, keys) >= 1200 ? [8, 32].map((bins) => ({ bins, pivots: 8 })) : [],
    work: (site, values) =>
      attentionWork(site, sizeOf(values)) +
      attentionWork({ ...site, heads: site.keyHeads, queries: queriesPerPivot * values.pivots + 128 }, site.keys),
  },
  reference,
  body,
};
