// What the window, mask and bias do to a tile of logits, known without reading the tile.
#pragma once

#include "ops/cuda/primitives/attention/query_tile.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda::attention {

// A weight under e⁻⁸⁷ of its row's largest, about the smallest normal float32, may count as zero.
inline constexpr float kNegligibleBelow = -87;

// Reads what largestMagnitudes found, if it ran. The whole warp calls it.
__device__ inline float magnitudeOf(const View& magnitudes, int entry, int head, int64_t heads) {
  if (!magnitudes.present()) return kInfinity;
  return warpReduce(magnitudes.at<float>(entry, sharedHead(magnitudes, head, heads)) [laneIndex()], Max {});
}

// Limits on the terms of a logit that depend on the data.
struct Reach {
  float score = 0, decay = 0;

  // The whole warp calls it.
  __device__ static Reach of(const Plan& plan, const QueryTile& tile) {
    constexpr float kRounding = 1.01f;
    const Attention& a = plan.a;
    const auto largest = [&](const View& view) { return magnitudeOf(view, tile.entry, tile.head, a.q.heads); };
    const float product = largest(plan.bounds.queries) * largest(plan.bounds.keys) * float(a.q.columns);
    const float score = product * fabsf(a.logits.scale) * kRounding;
    return {fminf(score, a.logits.softcap > 0 ? a.logits.softcap : kInfinity),
            a.forgetting.sums.present() ? 4 * largest(plan.bounds.sums) : 0};  // Two sums of two parts
  }
};

struct TileBounds {
  __device__ TileBounds(const Plan& plan, const QueryTile& tile, int keyTile) {
    const auto rangeOf = [&](const View& ranges, float whenAbsent) {
      if (!ranges.present()) return Range{whenAbsent, whenAbsent};
      return ranges.at<Range>(tile.entry, tile.group, tile.index)[ranges.columns > 2 ? keyTile : 0];
    };
    const Range bias = rangeOf(plan.bounds.bias, 0), mask = rangeOf(plan.bounds.mask, 1);
    const int firstKey = keyTile * kTileKeys, lastKey = min(firstKey + kTileKeys, int(plan.a.k.rows)) - 1;
    const int least = firstKey - (tile.first + tile.queries - 1), most = lastKey - tile.first;
    allowsAny = mask.high > 0 && most >= tile.lowest && least <= tile.highest;
    allowsAll = mask.low > 0 && least >= tile.lowest && most <= tile.highest;
    isBiased = bias.low != 0 || bias.high != 0;
    topBias = bias.high;
  }

  // No logit of the tile is larger. It takes the logit's own steps, and rounding never reverses an order.
  __device__ float ceiling(const LogitRules& rules, const Reach& reach) const {
    const auto biased = [&](float x) {
      return x == -kInfinity || topBias == -kInfinity ? -kInfinity : x + topBias + reach.decay;
    };
    const float filled = addsMask(rules) ? reach.score + rules.maskValue : rules.maskValue;
    const float masked = rules.maskMode == MaskMode::kOverride ? filled : biased(filled);
    return fmaxf(allowsAny ? biased(reach.score) : -kInfinity, allowsAll ? -kInfinity : masked);
  }

  // Replacing instead keeps a NaN in a key from getting past a mask of −∞.
  __device__ static bool addsMask(const LogitRules& rules) {
    return rules.maskMode == MaskMode::kAdd && rules.maskValue > -kInfinity;
  }

  struct alignas(8) Range {
    float low, high;
  };

  bool allowsAny, allowsAll, isBiased;
  float topBias;
};

}  // namespace attnpack::cuda::attention
