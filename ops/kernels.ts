// Apart from the full list, so that a browser's runtime need not bundle that.
import type { Operator } from './core/definition.js';
import { BucketSums } from './inner/bucket-sums/index.js';
import { PartialAttn } from './inner/partial-attn/index.js';
import { ThresholdAttn } from './inner/threshold-attn/index.js';
import { BlockSparseAttn } from './methods/block-sparse-attn/index.js';
import { DistrAttn } from './methods/distr-attn/index.js';
import { FlashAttn } from './methods/flash-attn/index.js';
import { ForgettingAttn } from './methods/forgetting-attn/index.js';
import { GroupSoftmax } from './methods/group-softmax/index.js';
import { LinearAttn } from './methods/linear-attn/index.js';
import { NystromAttn } from './methods/nystrom-attn/index.js';
import { SVDAttn } from './methods/svd-attn/index.js';
import { VQAttn } from './methods/vq-attn/index.js';

/** A decoder layer's whole attention, which only the rewriter writes. Its kernel is for the CPU alone. */
export const withCacheName = 'FlashAttnWithCache';

/** The operators that have kernels. Those in `inner/` serve only the bodies of others. */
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
