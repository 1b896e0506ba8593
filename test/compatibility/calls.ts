// For each operator, a small call in which it does its own work. One that is not listed gets its typical attributes.
import { logGates } from '../ops/cases/dilated-attn.js';
import { carrying, someState, tokensAt } from '../ops/cases/cross-scale-attn.js';
import { sources } from '../ops/cases/depth-attn.js';
import { decaying } from '../ops/cases/svd-attn.js';
import { networkWeights } from '../ops/cases/rank-bias-attn.js';
import { padding, qkv } from '../ops/cases/shared.js';
import { withSecond } from '../ops/cases/simplicial-attn.js';
import { randomState, rotation } from '../ops/cases/timeline.js';
import { filled } from '../support/tensors.js';

const tokens = 25;

export const paddedTokens = (random) => ({
  ...qkv(random, { queries: tokens, channels: 4 }),
  mask: padding([22], tokens),
});

/** Each takes a random stream and `paddedTokens`, and gives the attributes and any further or other inputs. */
export const calls = {
  BlockSparseAttn: () => [{ block: 4 }],
  CoresetAttn: () => [{ bins: 2, pivots: 3 }],
  DistrAttn: () => [{ block: 8 }],
  GroupSoftmax: () => [{ groups: 4 }],
  HyperAttn: () => [{ block: 4, samples: 4 }],
  NystromAttn: () => [{ landmarks: 4 }],
  SVDAttn: (_, { K }) => [{ rank: 2 }, { K: decaying(K, 0.5) }],
  VQAttn: (random) => [{ codes: 4 }, { codebook: random.floats([2, 4, 4]) }],
  CrossScaleAttn(random) {
    const inputs = tokensAt(random, 5, { heads: 1, channels: 4 });
    return [carrying, { ...inputs, mask: undefined, ...someState(random, inputs) }];
  },
  ForgettingAttn: (random) => [{}, { log_gates: logGates(random, [1, 2, tokens]) }],
  CoreContextAttn: (random, inputs) => [
    { group_size: 4, window: 6 },
    { ...rotation(tokens, 4), ...randomState(random, inputs, [0], { past: [2, 0], past_core: [2, 0] }) },
  ],
  DepthAttn: (random) => [{ block: 2 }, { ...sources(random, { batch: 1, width: 4 }), mask: undefined }],
  DilatedAttn: (random, { K }) => [{ dilation: 4, window: 3, sink: 2 }, { log_gates: logGates(random, K.dims) }],
  EntmaxAttn: (random) => [{ predictor: 'distance' }, { projection: random.floats([2, 3, 4], 0.5) }],
  LinearAttn: (random, { K }) => [
    {},
    { key_log_decay: logGates(random, K.dims), past_state: random.floats([1, 2, 4, 4]) },
  ],
  PerformerAttn: () => [{ mode: 'positive', features: 8, causal: 1 }],
  RankBiasAttn: (random) => [{ window: 5, frequencies: 2 }, networkWeights(random, 2, 2, 4, 3)],
  SimplicialAttn: (random, inputs) => [{ window: 8, second_window: 2 }, withSecond(random, inputs)],
  SparseLinearAttn: (random) => [{ block: 4, keep: 0.3, drop: 0.2 }, { projection: random.floats([4, 4]) }],
  StructuredAttn: () => [{ ranks: '2,2', length: 16, causal: 1 }],
  YosoAttn: (random) => [{ hashes: 3, bits: 2, causal: 1 }, { past_tables: filled(random.floats([1, 2, 12, 4]), 0) }],
};
