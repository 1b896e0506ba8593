import { exactAttention } from './body/attention.js';
import { bandAttributes, type Operator, sharedAttributes, sharedInputs } from './definition.js';
import { Problem } from './reference/attention.js';
import { exactWork } from './workload.js';

const attributes = { ...sharedAttributes, ...bandAttributes };

export const FlashAttn: Operator<typeof attributes> = {
  name: 'FlashAttn',
  summary: 'Exact attention in tiles, skipping those that a mask rules out',
  paper: 'Dao et al., FlashAttention: Fast and Memory-Efficient Exact Attention with IO-Awareness, 2022',
  exact: true,
  inputs: [...sharedInputs, 'offset'],
  attributes,
  refuse: () => undefined,
  tuning: { candidates: () => [], work: exactWork },
  reference(inputs, values) {
    const problem = new Problem(inputs, values);
    return problem.output((b, h) => problem.exact(b, h));
  },
  body: exactAttention,
};
