// Takes the attention kernel over the keys that blocks do not list. Its queries are the probes, a row for each block.
#pragma once

#include "ops/cuda/primitives/attention/key_walk.h"
#include "ops/cuda/primitives/near/lists.h"

namespace attnpack::cuda::attention {

struct RestPlan : Plan {
  NearField near;
  near_field::Bits listed;
};

// KeyWalk explains the members.
class RestWalk {
 public:
  using Input = RestPlan;

  struct Table : KeyTable {
    static constexpr int kWords = kTileKeys / near_field::kWordBits;

    uint32_t hidden[kMostRows][kWords];  // The keys that each row lists, or that are not its candidates

    template <typename Share>
    __device__ void hidePairs(Share& share) const {
      Share::forEachLogit([&](int i, int j) {
        if (near_field::hasBit(hidden[Share::row(i)], Share::key(j))) share.logits[i][j] = -kInfinity;
      });
    }
  };

  __device__ static bool writes(const QueryTile& tile) { return tile.rows > 0; }

  __device__ RestWalk(const RestPlan& plan, const QueryTile& tile) : plan_(plan), tile_(tile) {}

  __device__ Phase phase() const { return Phase::kListedKeys; }
  __device__ Phase firstPhase() const { return Phase::kListedKeys; }
  __device__ Phase nextPhase() const { return Phase::kDone; }
  __device__ bool isCausal() const { return false; }
  __device__ int ownKeyOf(int query) const { return query; }

  __device__ void start(Phase, const QueryTable&, float) {
    endBlock_ = min(tile_.first + tile_.rows, int(plan_.near.queries.blocksOf(tile_.entry)));
    keys_ = endBlock_ > tile_.first ? candidatesOf(endBlock_ - 1) : 0;
    next_ = spanIndex() * kTileKeys;
  }

  __device__ KeyTile advance(Table& table) {
    KeyTile tile;
    tile.keys = max(0, min(kTileKeys, keys_ - next_));
    if (tile.keys == 0) return tile;
    const int own = threadIdx.x;
    if (own < kTileKeys) {
      table.position[own] = own < tile.keys ? int(plan_.near.keys.position(tile_.entry, next_ + own)) : kNoKey;
    }
    static_assert(kMostRows * Table::kWords == kThreads);
    const int row = own / Table::kWords;
    const int word = own % Table::kWords;
    table.hidden[row][word] = hiddenFrom(tile_.first + row, next_ / near_field::kWordBits + word);
    next_ += plan_.tiling.spans * kTileKeys;
    return tile;
  }

 private:
  __device__ int candidatesOf(int block) const { return int(plan_.near.nearKeys(tile_.entry, block).candidates); }

  __device__ uint32_t hiddenFrom(int block, int word) const {
    if (block >= endBlock_) return ~0u;
    const Plane plane{tile_.entry, tile_.head, plan_.listed.heads};
    return plan_.listed.of(plane, block)[word] | ~near_field::bitsBelow(candidatesOf(block), word);
  }

  const RestPlan& plan_;
  const QueryTile& tile_;

  int endBlock_ = 0;  // Of the tile's live blocks
  int keys_ = 0;      // The candidates of the last of them, which has most
  int next_ = 0;      // The rank of the next tile's first key
};

}  // namespace attnpack::cuda::attention
