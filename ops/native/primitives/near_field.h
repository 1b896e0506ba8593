// Attention to near keys exactly, and to far keys in summary. docs/near-field.md has the formulas.
#pragma once

#include <algorithm>

#include "ops/native/primitives/tokens.h"

namespace attnpack {

// As in ops/shared/near-field.ts, which says what they are for.
inline constexpr int64_t kNearBlock = 32;
inline constexpr float kProbeTemper = 0.6f;

// The keys that one block of queries sees whatever their weight, by rank among the live keys.
//
// With 100 keys and queries, blocks of 8, window 4 and sink 1, block 3 holds the queries 24 to 31:
//
//   key   0 | 1 … 19 | 20 … 35 | 36 … 99
//      sink | chosen | window  | chosen      not causal
//      sink | chosen | 20 … 31 | hidden      causal, where the candidates are the keys 0 to 23
struct NearKeys {
  int64_t firstPlace, endPlace;  // The ranks at which the block's own queries stand
  int64_t sinkEnd, windowFirst, windowEnd, denseFirst;
  int64_t candidates;  // A probe weighs the keys before this one.

  HOST_DEVICE bool has(int64_t key) const {
    return key < sinkEnd || (key >= windowFirst && key < windowEnd) || key >= denseFirst;
  }
};

// Each block of queries has a list: its near keys, and those that its mean query, the probe, chooses.
struct NearField {
  Blocks queries;  // Its order may be sorted only if there is no window and no causality.
  Selection keys;
  bool causal = false;
  int64_t window = 0, sink = 0, dense = 0;
  // A key is chosen if its weight for `temper` times the probe is above threshold / live keys. 0 chooses none.
  float threshold = 0;
  float temper = kProbeTemper;
  // If present, the group of each live key: int64 [batch, key heads, 1, keys]. The attention's landmarks are then those
  // groups. A probe weighs each key as its group's centre, and the keys that a block does not list stay in their
  // groups.
  View labels = {};
  // Without groups, the candidates that a block does not list become one landmark, unless this is set.
  bool dropsRest = false;

  HOST_DEVICE NearKeys nearKeys(int64_t entry, int64_t block) const {
    const int64_t total = keys.counts[entry];
    const int64_t first = block * queries.size + total - queries.counts[entry];
    const int64_t end = std::min(first + queries.size, total);
    const bool hasWindow = window > 0 || causal;
    const bool seesAll = end > total - dense;
    const auto inRange = [=](int64_t key) { return std::clamp<int64_t>(key, 0, total); };
    return {first,
            end,
            inRange(sink),
            hasWindow ? inRange(first - window) : 0,
            hasWindow ? inRange(end + window) : 0,
            seesAll ? 0 : inRange(total - dense),
            causal ? first : total};
  }
};

class NearFieldPrimitives {
 public:
  virtual ~NearFieldPrimitives() = default;

  // Writes the whole output. The entries of `attention.seesKeys` get exact attention. In the others, each live query
  // takes one softmax over its block's list and landmarks, and any other query gets zeros.
  virtual void attendNear(const Attention& attention, const NearField& near) = 0;
};

}  // namespace attnpack
