import { type Operator, refuseOtherMasks, sharedInputs } from '../../core/definition.js';
import { assignmentWork, attentionWork } from '../../core/workload.js';
import { hasNearField } from '../../shared/near-field.js';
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
  ruinsPretrained: () => true,
  check: (_, values) =>
    values.epsilon && hasNearField(values) ? 'epsilon rules out window, sink and threshold' : undefined,
  tuning: {
    candidates: ({ keys }) =>
      [16, 32, 64, 128, 256, 512].filter((groups) => 4 * groups <= keys).map((groups) => ({ groups })),
    work: (site, { groups, iterations }) => attentionWork(site, groups) + iterations * assignmentWork(site, groups),
  },
  reference,
  body,
};
