// Zhang et al., "SOLAR: SVD-Optimized Lifelong Attention for Recommendation", §4. The paper fixes the attention over
// the history and that candidates see each other. The residual sums, the norms and the scorer are ours.
import { ModelBuilder } from '../builder/builder.js';
import type { Model } from '../builder/model.js';
import { UsageError } from '../common/errors.js';
import { callOperator } from '../ops/core/call.js';
import { SVDAttn } from '../ops/methods/svd-attn/index.js';
import { Layers } from './layers.js';
import type { Weights } from './weights.js';

export interface SolarConfig {
  /** Of an item's embedding. */
  width: number;
  rank?: number;
  /** Of the attention among the candidates. */
  heads?: number;
  /** Of the scorer. The default is 4 · width. */
  hidden?: number;
}

/** Embedded `candidates` and `history`, with a bool `history_mask` that is false at padding, to `scores` `[batch, candidates]`. */
export function solarRanker(weights: Weights, config: SolarConfig): Model {
  const { width, rank = 32, heads = 1, hidden = 4 * width } = config;
  if (width % heads) throw new UsageError('SOLAR needs a width that the heads divide');
  const b = new ModelBuilder();
  const net = new Layers(b, weights);
  const candidates = b.input('candidates', 'float32', ['batch', 'candidates', width]);
  const history = b.input('history', 'float32', ['batch', 'items', width]);
  const mask = b.input('history_mask', 'bool', ['batch', 'items']).unsqueeze(1, 2);

  const [Q, K, V] = Object.entries({ query: candidates, key: history, value: history }).map(([part, from]) =>
    net.linear(`history.${part}`, from, width, width, { bias: false }).unsqueeze(1),
  );
  const settings = { mode: 'tokens', rank, self_attention: 0 };
  const interest = callOperator(SVDAttn, { Q, K, V, mask, H: history.unsqueeze(1) }, settings).squeeze(1);
  const informed = net.norm('history_norm', candidates.add(interest), width);
  const compared = net.norm(
    'set_norm',
    informed.add(net.selfAttention('set', informed, width, heads, { op: 'FlashAttn' })),
    width,
  );
  b.output('scores', net.feedForward('scorer', compared, width, hidden, 1).squeeze(2), ['batch', 'candidates']);
  return b.finish();
}
