// Apart from the full list, so that a browser's runtime need not bundle that.
import { BlockSparseAttn } from './block-sparse-attn/index.js';
import type { Operator } from './definition.js';
import { DistrAttn } from './distr-attn.js';
import { FlashAttn } from './flash-attn.js';
import { ForgettingAttn } from './forgetting-attn.js';
import { GroupSoftmax } from './group-softmax.js';
import { LinearAttn } from './linear-attn/index.js';
import { NystromAttn } from './nystrom-attn/index.js';
import { BucketSums } from './steps/bucket-sums.js';
import { PartialAttn } from './steps/partial-attn.js';
import { ThresholdAttn } from './steps/threshold-attn.js';
import { SVDAttn } from './svd-attn/index.js';
import { VQAttn } from './vq-attn/index.js';

/** The operators that have kernels. Those in `steps/` serve only the bodies of others. */
export const kernelOperators: readonly Operator[] = [
  FlashAttn,
  GroupSoftmax,
  VQAttn,
  NystromAttn,
  BlockSparseAttn,
  SVDAttn,
  DistrAttn,
  ForgettingAttn,
  LinearAttn,
  PartialAttn,
  ThresholdAttn,
  BucketSums,
];
