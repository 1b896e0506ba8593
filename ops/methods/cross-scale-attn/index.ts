import { product } from '../../../builder/onnx/tensor.js';
import type { Value } from '../../../builder/value.js';
import { type Inputs, type Operator, refuseOtherMasks, sharedInputs, stateTensors } from '../../core/definition.js';
import { attributes, scalesOf, type Values } from './attributes.js';
import { attendLocally, tileDims } from './body.js';
import { attendCarried } from './carried-body.js';
import { carriedReference, localReference } from './reference.js';
import { sparseScales } from './schedule.js';

const tensors = stateTensors(['lists', 'residual'], ['lists']);

/** The body stores a byte for each. */
const mostTiles = 2 ** 20;

export const CrossScaleAttn: Operator<typeof attributes> = {
  name: 'CrossScaleAttn',
  summary: 'Sparse attention from the last scales of an image to those before them',
  paper:
    'Li et al., SparVAR: Exploring Sparsity in Visual AutoRegressive Modeling for Training-Free Acceleration, 2026',
  causal: 'never',
  cost: 'n · keys in the active tiles or lists',
  suits: 'next-scale image generators',
  exact: false,
  inputs: [...sharedInputs, ...tensors.map(({ input }) => input)],
  attributes,
  refuse: (site, { mode }) =>
    mode === 'cs4a'
      ? 'mode=cs4a carries state between calls, which the model has no inputs for; use csla'
      : refuseOtherMasks(site),
  warn: (values) =>
    `CrossScaleAttn is sparse only in calls of ${sparseScales(values)
      .map(({ tokens, end }) => `${tokens} queries and ${end} keys`)
      .join(', or ')}. Others are exact; set scales to the model's schedule.`,
  check,
  state: { tensors, reference: carriedReference, body: attendCarried },
  reference: localReference,
  body: attendLocally,
};

function check({ bias, mask, past_lists }: Inputs<Value>, values: Values): string | undefined {
  const scales = scalesOf(values.scales).length;
  if (values.dense_scales >= scales) return `dense_scales must be below the number of scales, which is ${scales}`;
  if (values.mode === 'cs4a') {
    if (bias || mask) return 'mode=cs4a takes no bias or mask';
    return past_lists ? undefined : 'mode=cs4a needs past_lists and past_residual';
  }
  if (past_lists) return 'only mode=cs4a takes state';
  const tiles = sparseScales(values).reduce((total, scale) => total + product(tileDims(scale, values.block)), 0);
  return tiles > mostTiles
    ? `the masks would have ${tiles} tiles, and ${mostTiles} is the most; raise block`
    : undefined;
}
