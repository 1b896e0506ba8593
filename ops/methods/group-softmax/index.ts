import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { assignmentWork, attentionWork } from '../../core/workload.js';
import { hasNearField, keepsStrongKeys, nearKeyCount, withNearField } from '../../shared/near-field.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

export const GroupSoftmax: Operator<typeof attributes> = {
  name: 'GroupSoftmax',
  summary: 'Attention over clusters of keys',
  paper: 'Liang et al., RITA: Group Attention is All You Need for Timeseries Analytics, 2023',
  causal: 'never',
  cost: 'n · groups',
  exact: false,
  inputs: sharedInputs,
  attributes,
  refuse: refuseOtherMasks,
  ruinsPretrained: (values) => !keepsStrongKeys(values),
  check: (_, values) =>
    values.epsilon && hasNearField(values) ? 'epsilon rules out window, sink and threshold' : undefined,
  tuning: {
    candidates: (site) => [
      ...[16, 32, 64, 128, 256, 512].filter((groups) => 4 * groups <= site.keys).map((groups) => ({ groups })),
      // Beside a near field, further rounds of k-means cost more than they gain.
      ...withNearField(site, { groups: site.keys < 4096 ? 96 : 192, iterations: 1 }, [3, 1.5, 1.1, 0.8]),
    ],
    work: (site, values) =>
      attentionWork(site, values.groups + nearKeyCount(site, values)) +
      values.iterations * assignmentWork(site, values.groups),
  },
  reference,
  body,
};
