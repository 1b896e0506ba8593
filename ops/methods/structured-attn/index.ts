import { type Operator, refuseOtherMasks } from '../../core/definition.js';
import { attributes, ranksOf } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const StructuredAttn: Operator<typeof attributes> = {
  name: 'StructuredAttn',
  summary: 'Scores from structured matrices: more channels for nearby tokens, or a higher rank',
  paper: 'Kuang et al., Customizing the Inductive Biases of Softmax Attention using Structured Matrices, 2025',
  causal: 'optional',
  cost: 'n², on fewer channels or more',
  needsTraining: 'it scores pairs by another function than the dot product',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'left_factor', 'right_factor'],
  attributes,

  refuse(site, values, channels) {
    if (values.mode !== 'levels') return `mode=${values.mode} reads the tokens themselves, and learned factors`;
    const total = ranksOf(values).reduce((sum, rank) => sum + rank);
    const fits = total === (channels ?? total);
    return (
      refuseOtherMasks(site) ??
      (fits ? undefined : `its ranks must add up to the site's ${channels} channels, not ${total}`)
    );
  },

  check({ left_factor, right_factor }, values) {
    if (values.mode !== 'levels') {
      return left_factor && right_factor ? undefined : `mode=${values.mode} needs left_factor and right_factor`;
    }
    if (left_factor || right_factor) return 'mode=levels takes no factors';
    const blocks = 2 ** (ranksOf(values).length - 1);
    return values.length % blocks ? `length must be a multiple of ${blocks}, the blocks of the last level` : undefined;
  },
  reference,
  body,
};
