import { type Operator, sharedInputs } from '../../core/definition.js';
import { attributes, factorInputs } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

const networkInputs = ['hidden_weight', 'hidden_bias', 'query_weight', 'key_weight'];

export const RankBiasAttn: Operator<typeof attributes> = {
  name: 'RankBiasAttn',
  summary: 'Exact attention with a low-rank position bias, carried as extra channels',
  paper: 'Lee et al., Rank-Factorized Implicit Neural Bias: Scaling Super-Resolution Transformer with FlashAttention',
  causal: 'never',
  cost: 'n²',
  needsTraining: 'its position bias is learned',
  exact: false,
  inputs: [...sharedInputs, ...factorInputs, ...networkInputs],
  attributes,

  check(inputs, { window }) {
    const given = [...factorInputs, ...networkInputs].filter((name) => inputs[name]);
    if (![[], factorInputs, networkInputs].some((names) => `${names}` === `${given}`)) {
      return `it takes either ${factorInputs.join(' and ')}, or all of ${networkInputs.join(', ')}`;
    }
    return inputs.hidden_weight && !window ? 'the network needs the attribute "window"' : undefined;
  },
  reference,
  body,
};
