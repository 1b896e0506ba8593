// Each predictor becomes a tag for every token, such that a pair is predicted if its tags have a positive product.
import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { ThresholdAttn } from '../../inner/threshold-attn/index.js';
import { queryPositions } from '../../shared/body/attention.js';
import { countTrue, keyPadding, liveQueries, ranks } from '../../shared/body/padding.js';
import { pairProducts, positions, squaredNorms, transposed } from '../../shared/body/rows.js';
import { inverseOrder, padTokens, repeatHeads, sortOrder } from '../../shared/body/tokens.js';
import type { Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Value {
  const { Q, K, V } = inputs;
  const { scale, causal, alpha, window, globals } = values;
  const mask = inputs.mask && keyPadding(inputs.mask, K);
  const tags = values.predictor === 'none' ? {} : tagsOf(inputs, mask, values);
  return callOperator(ThresholdAttn, { Q, K, V, mask, ...tags }, { scale, causal, alpha, window, globals });
}

function tagsOf(inputs: Inputs<Value>, mask: Value | undefined, values: Values): Record<string, Value> {
  const { Q, K, projection, centroids } = inputs;
  const b = Q.builder;
  const live = transposed(mask ?? b.scalar(1, 'bool').expand([1, 1, 1, K.dim(2)]));
  const [q, k] = [Q, K].map((x) => pairProducts(x, forBatchOf(x, projection!)));
  const predictors: Record<string, () => Value[]> = {
    distance: () => distanceTags(q, k, values.radius),
    quantize: () => [binTags(q, liveQueries(Q, live, !!values.self_attention), values), binTags(k, live, values)],
    cluster: () => [q, k].map((x) => clusterTags(x, forBatchOf(x, centroids!), values)),
  };
  const places = [queryPlaces(inputs, live, values), ranks(live)];
  const [query_tags, key_tags] = predictors[values.predictor]().map((tags, side) => {
    const [batch, heads] = [places[side].dim(0), tags.dim(1)];
    return b.concat([places[side].expand([tags.dim(0), heads, 1, 1]), tags.expand([batch, 1, 1, 1])], 3);
  });
  return { query_tags, key_tags };
}

/** ORT's MatMul cannot broadcast to an empty batch. */
const forBatchOf = (x: Value, learned: Value): Value => learned.expand([x.dim(0), 1, 1, 1]);

/** Places count live keys only, so that padding moves neither the window nor the global tokens. */
function queryPlaces({ Q, K, V }: Inputs<Value>, live: Value, { self_attention }: Values): Value {
  if (!self_attention) return positions(Q.dim(2), 2).sub(Q.dim(2)).cast('float32').add(countTrue(live, 2));
  const position = queryPositions({ Q, K, V }).cast('float32');
  // The padding at the front serves queries that come before all keys.
  const before = padTokens(ranks(live), Q.dim(2), 0).slice(2, K.dim(2));
  return before.add(position.apply('Min', [0]));
}

/** t² − ‖q − k‖² = (t² − ‖q‖²) · 1 + (−1) · ‖k‖² + 2q · k */
function distanceTags(q: Value, k: Value, radius: number): Value[] {
  const b = q.builder;
  const [room, size] = [b.scalar(Math.min(radius ** 2, 1e30)).sub(squaredNorms(q)), squaredNorms(k)];
  const filled = (x: number, like: Value): Value => b.scalar(x).expand(like.shape());
  return [b.concat([room, filled(-1, room), q.mul(2)], 3), b.concat([filled(1, size), size, k], 3)];
}

/** For each number, its place in the sorted last axis. */
const rankOf = (x: Value): Value => inverseOrder(sortOrder(x)).cast('float32');

/** One-hot bins, for each coordinate. Padding sorts last, and is in no bin. */
function binTags(x: Value, live: Value, { bins }: Values): Value {
  const size = countTrue(live, 2)
    .add(bins - 0.5)
    .div(bins)
    .apply('Floor');
  const rank = transposed(rankOf(transposed(live.where(x, 3e38)))).unsqueeze(4);
  const starts = x.builder.range(bins).cast('float32').mul(size.unsqueeze(4));
  const isInside = starts.lessOrEqual(rank).and(rank.less(starts.add(size.unsqueeze(4))));
  return isInside
    .and(live.unsqueeze(4))
    .cast('float32')
    .reshapeExactly([0, 0, 0, x.dim(3).mul(bins)]);
}

function clusterTags(x: Value, centroids: Value, { nearest }: Values): Value {
  const halfSquares = transposed(repeatHeads(squaredNorms(centroids), x)).mul(0.5);
  return rankOf(halfSquares.sub(pairProducts(x, centroids)))
    .less(nearest)
    .cast('float32');
}
