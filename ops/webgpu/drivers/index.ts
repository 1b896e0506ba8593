import { BlockSparseAttn } from './block-sparse-attn.js';
import { BucketSums } from './bucket-sums.js';
import { DistrAttn } from './distr-attn.js';
import type { Call } from './driver.js';
import { FlashAttn } from './flash-attn.js';
import { ForgettingAttn } from './forgetting-attn.js';
import { GroupSoftmax } from './group-softmax.js';
import { LinearAttn } from './linear-attn.js';
import { NystromAttn } from './nystrom-attn.js';
import { PartialAttn } from './partial-attn.js';
import { SVDAttn } from './svd-attn.js';
import { ThresholdAttn } from './threshold-attn.js';
import { VQAttn } from './vq-attn.js';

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
