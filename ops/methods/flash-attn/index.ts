import { type Operator, sharedInputs } from '../../core/definition.js';
import { exactWork, type Workload } from '../../core/workload.js';
import { attributes } from './attributes.js';
import { body } from './body.js';
import { reference } from './reference.js';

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
  reference,
  body,
};
