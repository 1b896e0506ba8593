import { choice } from './attributes.js';
import { exactAttention } from './body/attention.js';
import { bandAttributes, type Operator, sharedAttributes, sharedInputs } from './definition.js';
import { Problem } from './reference/attention.js';
import { exactWork, type Workload } from './workload.js';

const attributes = {
  ...sharedAttributes,
  ...bandAttributes,
  precision: choice(['float32', 'int8'], 'With `int8`, a kernel may round the factors of both products to 8 bits'),
};

/** The sizes from which the CPU kernel takes up the permission. */
const gainsFromInt8 = ({ queries, keys, channels, valueChannels, causal }: Workload): boolean =>
  queries >= 128 && keys >= (causal ? 384 : 128) && Math.min(channels, valueChannels) >= 8;

export const FlashAttn: Operator<typeof attributes> = {
  name: 'FlashAttn',
  summary: 'Exact attention in tiles, skipping those that a mask rules out',
  paper: 'Dao et al., FlashAttention: Fast and Memory-Efficient Exact Attention with IO-Awareness, 2022',
  causal: 'optional',
  cost: 'n²',
  exact: true,
  approximates: ({ precision }) => precision === 'int8',
  inputs: [...sharedInputs, 'offset'],
  attributes,
  tuning: { candidates: (site) => (gainsFromInt8(site) ? [{ precision: 'int8' }] : []), work: exactWork },
  reference(inputs, values) {
    const problem = new Problem(inputs, values);
    return problem.output((b, h) => problem.exact(b, h));
  },
  body: exactAttention,
};
