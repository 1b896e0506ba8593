import type { Operator } from '../../core/definition.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const DepthAttn: Operator<typeof attributes> = {
  name: 'DepthAttn',
  summary: "Attention over a token's outputs from earlier layers, in place of their sum",
  paper: 'Kimi Team, Attention Residuals',
  causal: 'optional',
  cost: 'n · sources',
  needsTraining: 'it weighs the layers by learned queries',
  exact: false,
  inputs: ['Q', 'K', 'V', 'running'],
  attributes,
  refuse: () => 'it replaces the residual sums of a model, not its attention between tokens',
  reference,
  body,
};
