import { BlockSparseAttn } from './operators/block-sparse-attn.js';
import { BucketSums } from './operators/bucket-sums.js';
import { DistrAttn } from './operators/distr-attn.js';
import type { Call } from './operators/driver.js';
import { FlashAttn } from './operators/flash-attn.js';
import { ForgettingAttn } from './operators/forgetting-attn.js';
import { GroupSoftmax } from './operators/group-softmax.js';
import { LinearAttn } from './operators/linear-attn.js';
import { NystromAttn } from './operators/nystrom-attn.js';
import { PartialAttn } from './operators/partial-attn.js';
import { SVDAttn } from './operators/svd-attn.js';
import { ThresholdAttn } from './operators/threshold-attn.js';
import { VQAttn } from './operators/vq-attn.js';

export const drivers: Record<string, (call: Call, attributes: never) => void> = {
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
};
