// How channels are sorted and merged, on any device.
#pragma once

#include <algorithm>

#include "ops/native/view.h"

namespace attnpack {

// How the channels of each block of queries are sorted: by their sums, or by a hash of random signed sums.
struct ChannelSorting {
  static constexpr int64_t kHashBits = 16;

  int64_t block;
  bool hashes;
  uint32_t seed;

  HOST_DEVICE int64_t projections() const { return hashes ? kHashBits : 1; }

  // Of a block's row in a projection. It is the top bit of a draw of ops/shared/random.ts.
  HOST_DEVICE float sign(int64_t row, int64_t projection) const {
    uint32_t bits = seed + static_cast<uint32_t>(row * kHashBits + projection + 1) * 0x9e3779b9u;
    bits = (bits ^ bits >> 16) * 0x85ebca6bu;
    bits = (bits ^ bits >> 13) * 0xc2b2ae35u;
    return !hashes || bits >> 31 ? 1 : -1;
  }

  // A channel's sort key. A hash is the place of the signs of its sums in the Gray sequence.
  template <typename SumOf>
  HOST_DEVICE float keyOf(const SumOf& sumOf) const {
    if (!hashes) return sumOf(0);
    int place = 0;
    for (int64_t bit = 0; bit < kHashBits; ++bit) place = 2 * place + ((place & 1) ^ (sumOf(bit) > 0));
    return static_cast<float>(place);
  }
};

// Where keys[own] goes in a stable ascending sort. NaNs come last, so that no two keys share a place.
HOST_DEVICE inline int64_t sortedPlace(const float* keys, int64_t count, int64_t own) {
  const auto precedes = [](float a, float b) { return a < b || (a == a && b != b); };
  int64_t place = 0;
  for (int64_t other = 0; other < count; ++other) {
    place += other < own ? !precedes(keys[own], keys[other]) : precedes(keys[other], keys[own]);
  }
  return place;
}

enum class Merge { kSum, kMean, kFirst };

// A merged channel is `weight` times the sum of these.
struct Members {
  const int64_t* channels;
  int64_t count;
  float weight;
};

// Runs of `size` channels in an order. Only the last may be shorter.
struct ChannelGroups {
  View order;  // int64 [batch, heads, 1, channels]
  int64_t size;

  HOST_DEVICE Members members(int64_t entry, int64_t head, int64_t group, Merge merge) const {
    const int64_t count = merge == Merge::kFirst ? 1 : std::min(size, order.columns - group * size);
    return {order.at<int64_t>(entry, head, 0, group * size), count, merge == Merge::kMean ? 1.f / count : 1};
  }
};

}  // namespace attnpack
