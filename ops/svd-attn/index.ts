import { type Operator, refuseUnlessPadding, sharedInputs } from '../definition.js';
import { exactWork } from '../workload.js';
import { attributes, probeCount } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const SVDAttn: Operator<typeof attributes> = {
  name: 'SVDAttn',
  summary: 'Attention on the leading singular vectors of the keys',
  paper: 'Zhang et al., SOLAR: SVD-Optimized Lifelong Attention for Recommendation',
  causal: 'never',
  cost: 'n², on fewer channels; or n · rank',
  exact: false,
  inputs: [...sharedInputs, 'H'],
  attributes,
  refuse: refuseUnlessPadding,
  warn: ({ mode }) =>
    mode === 'tokens'
      ? 'mode=tokens changes the function at any rank, so it suits only a model trained with it; mode=channels approximates the original'
      : undefined,
  tuning: {
    candidates: ({ queries, channels }) =>
      [8, 16, 32].filter((rank) => 2 * rank <= channels && queries >= 4 * probeCount).map((rank) => ({ rank })),
    work: (site, { rank }) => exactWork({ ...site, channels: rank + 1 }) + exactWork({ ...site, queries: probeCount }),
  },
  reference,
  body,
};
