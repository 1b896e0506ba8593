import type { Value } from '../../../builder/value.js';
import { type Inputs, type Operator, refuseOtherMasks } from '../../core/definition.js';
import { attributes, type Values } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const EntmaxAttn: Operator<typeof attributes> = {
  name: 'EntmaxAttn',
  summary: 'α-entmax attention, over all pairs or those that a learned predictor keeps',
  paper: 'Treviso et al., Predicting Attention Sparsity in Transformers, 2022',
  causal: 'optional',
  cost: 'n²',
  needsTraining: 'entmax gives most keys a weight of exactly zero, which a model trained with softmax does not expect',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'projection', 'centroids'],
  attributes,
  refuse: (site, { predictor }) =>
    predictor === 'none'
      ? refuseOtherMasks(site)
      : `predictor=${predictor} needs a learned projection, which only the builder can pass`,
  check,
  reference,
  body,
};

function check(inputs: Inputs<Value>, { predictor, causal }: Values): string | undefined {
  if (predictor === 'quantize' && causal) return 'the bins of quantize depend on later tokens; use distance or cluster';
  const needs = { projection: predictor !== 'none', centroids: predictor === 'cluster' };
  for (const [name, isNeeded] of Object.entries(needs)) {
    if (isNeeded !== !!inputs[name])
      return `predictor=${predictor} ${isNeeded ? 'needs the' : 'has no'} input "${name}"`;
  }
  return undefined;
}
