import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { attentionWork, exactWork, type Workload } from '../../core/workload.js';
import { attributes, probeCount } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

/** KᵀK and KᵀV, the squarings that find each factor, and attention over the pseudo-tokens. */
function workOverTokens(site: Workload, rank: number): number {
  const { keyHeads, keys, channels, valueChannels } = site;
  const moments = keys * channels * (channels + valueChannels);
  return keyHeads * (moments + rank * 12 * channels ** 3) + attentionWork(site, rank);
}

export const SVDAttn: Operator<typeof attributes> = {
  name: 'SVDAttn',
  summary: 'Attention on the leading singular vectors of the keys',
  paper: 'Zhang et al., SOLAR: SVD-Optimized Lifelong Attention for Recommendation',
  causal: 'never',
  cost: 'n², on fewer channels; or n · rank',
  exact: false,
  inputs: [...sharedInputs, 'H'],
  attributes,
  refuse: refuseOtherMasks,
  check: ({ H }, { mode }) => (H && mode !== 'tokens' ? 'the input H needs mode=tokens' : undefined),
  warn: ({ mode }) =>
    mode === 'tokens'
      ? 'mode=tokens changes the function at any rank, so it suits only a model trained with it; mode=channels approximates the original'
      : undefined,
  tuning: {
    candidates: ({ queries, channels }) =>
      [8, 16, 32].filter((rank) => 2 * rank <= channels && queries >= 4 * probeCount).map((rank) => ({ rank })),
    work: (site, { rank, mode }) =>
      mode === 'tokens'
        ? workOverTokens(site, rank)
        : exactWork({ ...site, channels: rank + 1 }) + exactWork({ ...site, queries: probeCount }),
  },
  reference,
  body,
};
