import { UsageError } from '../builder/errors.js';
import { BlockSparseAttn } from './block-sparse-attn/index.js';
import { CoreContextAttn } from './core-context-attn/index.js';
import { CoresetAttn } from './coreset-attn/index.js';
import { CrossScaleAttn } from './cross-scale-attn/index.js';
import type { Operator } from './definition.js';
import { DepthAttn } from './depth-attn.js';
import { DilatedAttn } from './dilated-attn/index.js';
import { DistrAttn } from './distr-attn.js';
import { EntmaxAttn } from './entmax-attn/index.js';
import { FlashAttn } from './flash-attn.js';
import { ForgettingAttn } from './forgetting-attn.js';
import { GroupSoftmax } from './group-softmax.js';
import { HyperAttn } from './hyper-attn/index.js';
import { InfiniteAttn } from './infinite-attn.js';
import { LinearAttn } from './linear-attn/index.js';
import { NystromAttn } from './nystrom-attn/index.js';
import { PerformerAttn } from './performer-attn/index.js';
import { RankBiasAttn } from './rank-bias-attn.js';
import { SimplicialAttn } from './simplicial-attn.js';
import { SlayAttn } from './slay-attn/index.js';
import { SparseLinearAttn } from './sparse-linear-attn/index.js';
import { StructuredAttn } from './structured-attn/index.js';
import { SVDAttn } from './svd-attn/index.js';
import { VQAttn } from './vq-attn/index.js';
import { YosoAttn } from './yoso-attn.js';

export const operators: readonly Operator[] = [
  FlashAttn,
  GroupSoftmax,
  VQAttn,
  NystromAttn,
  BlockSparseAttn,
  SVDAttn,
  CoresetAttn,
  HyperAttn,
  DistrAttn,
  CrossScaleAttn,
  ForgettingAttn,
  PerformerAttn,
  SlayAttn,
  LinearAttn,
  YosoAttn,
  InfiniteAttn,
  SparseLinearAttn,
  CoreContextAttn,
  DilatedAttn,
  EntmaxAttn,
  RankBiasAttn,
  StructuredAttn,
  SimplicialAttn,
  DepthAttn,
];

export function findOperator(name: string): Operator {
  const found = operators.find((operator) => operator.name.toLowerCase() === name.toLowerCase());
  if (found) return found;
  throw new UsageError(`unknown operator "${name}"; choose from ${operators.map((op) => op.name).join(', ')}`);
}
