import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { assignmentWork, attentionWork, exactWork } from '../../core/workload.js';
import { nearKeyCount, withNearField } from '../../shared/near-field.js';
import { attributes, probesPerLandmark, rounds } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const NystromAttn: Operator<typeof attributes> = {
  name: 'NystromAttn',
  summary: 'Attention through landmarks, fitted to the exact output of a few queries',
  paper: 'Kidambi and Nair, Plug-and-Play Linear Attention for Pre-trained Image and Video Restoration Models',
  causal: 'never',
  cost: 'n · landmarks',
  exact: false,
  inputs: sharedInputs,
  attributes,
  refuse: refuseOtherMasks,
  ruinsPretrained: ({ window }) => !window,
  check: (_, { window, mode }) => (window && mode !== 'clusters' ? 'window needs mode=clusters' : undefined),
  tuning: {
    candidates: (site) => [
      ...[16, 32, 64, 128]
        .filter((landmarks) => 2 * probesPerLandmark * landmarks <= Math.min(site.queries, site.keys))
        .map((landmarks) => ({ landmarks })),
      ...[24, 32, 48].flatMap((landmarks) => withNearField(site, { landmarks }, [0])),
    ],
    work: (site, { landmarks, window }) =>
      attentionWork(site, window ? 2 * landmarks + nearKeyCount(site, { window }) : landmarks) +
      rounds * assignmentWork(site, landmarks) +
      exactWork({ ...site, queries: probesPerLandmark * landmarks }),
  },
  reference,
  body,
};
