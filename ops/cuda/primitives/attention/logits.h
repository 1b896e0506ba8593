// Turns a tile of products into logits. Each rule is a pass of its own, which a tile that does not need it skips.
#pragma once

#include "ops/cuda/primitives/attention/key_walk.h"

namespace attnpack::cuda::attention {

template <typename Share>
struct Logits {
  const Attention& a;
  const QueryTile& queryTile;
  const QueryTable& queries;
  const KeyTable& keys;
  Share& share;

  template <typename Walk>
  __device__ void finish(const Walk& walk, const KeyTile& tile, float scale) const {
    change([&](float x, int, int) { return x * scale; });
    if (const float cap = a.logits.softcap; cap > 0) {
      // A subnormal cap has no inverse. Any logit is then as good as zero.
      const float inverse = fminf(1 / cap, std::numeric_limits<float>::max());
      change([&](float x, int, int) { return cap * tanhf(x * inverse); });
    }

    const bool isDense = walk.phase() >= Phase::kKeys;
    if (isDense) maskAndBias(tile);
    if (walk.phase() == Phase::kLandmarks)
      change([&](float x, int, int j) { return x + keys.logWeight[Share::key(j)]; });
    if (tile.keys < kTileKeys || (tile.isMasked && !isDense)) {
      const bool hidesLater = walk.phase() == Phase::kListedKeys && walk.isCausal();
      change([&](float x, int i, int j) {
        const int last = hidesLater ? walk.ownKeyOf(query(i)) : std::numeric_limits<int>::max();
        return unsigned(key(j)) > unsigned(last) ? -kInfinity : x;  // So is kNoKey.
      });
    }
  }

  __device__ int query(int i) const { return queries.position[Share::row(i)]; }
  __device__ int key(int j) const { return keys.position[Share::key(j)]; }

  // Replaces each logit by rule(logit, i, j).
  template <typename Rule>
  __device__ void change(const Rule& rule) const {
    Share::forEachLogit([&](int i, int j) { share.logits[i][j] = rule(share.logits[i][j], i, j); });
  }

  // Calls visit(i, j, element) for each logit. The lanes of a row read neighbours.
  template <typename T, typename Visit>
  __device__ void read(const View& view, const Visit& visit) const {
    const int lastColumn = int(view.columns) - 1;
#pragma unroll
    for (int i = 0; i < Share::kOwnRows; ++i) {
      const T* row = view.at<T>(queryTile.entry, queries.head[Share::row(i)], query(i));
#pragma unroll
      for (int j = 0; j < Share::kOwnKeys; ++j) visit(i, j, row[min(unsigned(key(j)), unsigned(lastColumn))]);
    }
  }

  __device__ static unsigned bit(int i, int j) {
    static_assert(Share::kOwnRows * Share::kOwnKeys <= 32);
    return 1u << (i * Share::kOwnKeys + j);
  }

  __device__ void maskAndBias(const KeyTile& tile) const {
    const LogitRules& rules = a.logits;
    unsigned hidden = 0;
    if (tile.isMasked) {
      Share::forEachLogit([&](int i, int j) {
        const int distance = key(j) - query(i);
        if (distance < queryTile.lowest || distance > queryTile.highest) hidden |= bit(i, j);
      });
      if (rules.mask.present()) {
        read<uint8_t>(rules.mask, [&](int i, int j, uint8_t allows) { hidden |= allows ? 0 : bit(i, j); });
      }
      const bool adds = TileBounds::addsMask(rules);
      change([&](float x, int i, int j) { return hidden & bit(i, j) ? (adds ? x : 0) + rules.maskValue : x; });
    }

    const unsigned unbiased = rules.maskMode == MaskMode::kOverride ? hidden : 0;
    const auto add = [&](int i, int j, auto bias) { share.logits[i][j] += unbiased & bit(i, j) ? 0 : toFloat(bias); };
    if (tile.isBiased) rules.bias.type == Type::kFloat16 ? read<__half>(rules.bias, add) : read<float>(rules.bias, add);
    if (a.forgetting.sums.present()) {
      Share::forEachLogit([&](int i, int j) { add(i, j, queries.sum[Share::row(i)] - keys.sum[Share::key(j)]); });
    }
  }
};

}  // namespace attnpack::cuda::attention
