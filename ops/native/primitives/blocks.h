// Arranging tokens in blocks, and choosing among them. docs/operators/block-sparse-attn.md has the formulas.
#pragma once

#include <algorithm>

#include "ops/native/primitives/tokens.h"

namespace attnpack {

// Of the sort into blocks. Fixed, as the portable body has no loops.
inline constexpr int kSortLevels = 6, kPowerIterations = 3;
inline constexpr int64_t kDirectionSamples = 128;

// Smaller shares tie, so that the order does not depend on where an exponential underflows.
inline constexpr float kSmallestShare = 1e-30f;

// The blocks that hold any of the first `sink` or last `dense` live tokens are pinned. Those between are free.
struct Pinned {
  int64_t sink = 0, dense = 0;

  struct Free {
    int64_t first, end;
    HOST_DEVICE bool has(int64_t block) const { return block >= first && block < end; }
  };
  HOST_DEVICE Free freeBlocks(const Blocks& blocks, int64_t entry) const {
    const int64_t undense = std::max<int64_t>(0, blocks.counts[entry] - dense);
    return {ceilDiv(sink, blocks.size), dense > 0 ? undense / blocks.size : blocks.blocksOf(entry)};
  }
};

// A row for each block: float32 [batch, heads, blocks, channels].
struct Pooled {
  View means;
  View deviations;  // Optional: the mean of |x − mean|
};

// Attention seen from one query a block, its mean. The blocks, keys and logit rules are those of an Attention.
struct BlockEstimate {
  Pooled queries, keys;
  View values;  // Block means
  View shares;  // float32 [batch, heads, query blocks, key blocks]: the weight of each key block
};

// A query block lists the union of these. Under causality it lists its own block, and no later one.
struct BlockChoice {
  float keep = 0;      // The blocks with the largest shares: this fraction of all…
  float mass = 0;      // …or, if that is more, enough to pass this total
  int64_t reach = -1;  // The blocks at most this far from its own number
  Pinned pinned;       // The pinned key blocks; a dense query block lists all
  View given;          // Optional: bool [batch, heads, query blocks, key blocks]
};

class BlockPrimitives {
 public:
  virtual ~BlockPrimitives() = default;

  // Writes an `order` in which each free block holds points that are close in `metric`, whose heads are shared.
  virtual void sortIntoBlocks(const View& points, const Blocks& blocks, const Pinned& pinned, const View& metric,
                              const View& order) = 0;

  // `logSizes` [batch, heads, 1, blocks] and `counts` [batch, heads] are optional, and make landmarks of the means.
  virtual void poolBlocks(const View& points, const Blocks& blocks, const Pooled& pooled, const View& logSizes,
                          int64_t* counts) = 0;

  // Writes the shares: a softmax over the live keys, under causality those of earlier blocks, summed by block. If
  // `poolsKeys`, the keys of a free block count as their mean.
  virtual void estimateShares(const Attention& attention, const BlockEstimate& estimate, const Pinned& pinned,
                              bool poolsKeys) = 0;

  // Writes the attention's lists. `shares` may be absent if `keep` and `mass` are 0.
  virtual void chooseBlocks(const Attention& attention, const View& shares, const BlockChoice& choice) = 0;

  // Writes the gains and shifts that give each unlisted block its share of its mean value. With deviations, only the
  // blocks that pass the gate get it.
  virtual void rectifyTail(const Attention& attention, const BlockEstimate& estimate) = 0;

  // Writes the gains and shifts that undo the error which landmarks cause for the mean query.
  virtual void correctTail(const Attention& attention, const BlockEstimate& estimate) = 0;
};

}  // namespace attnpack
