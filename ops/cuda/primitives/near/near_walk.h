// Takes the attention kernel over one block's landmarks, and then over its list.
#pragma once

#include "ops/cuda/primitives/attention/key_walk.h"
#include "ops/cuda/primitives/near/lists.h"

namespace attnpack::cuda::attention {

struct NearPlan : Plan {
  NearField near;
  near_field::Lists lists;
  near_field::PerBlock<near_field::Landmark> landmarks;  // Their rows are those of `a.landmarks`.
};

// KeyWalk explains the members.
class NearWalk {
 public:
  using Input = NearPlan;

  struct Table : KeyTable {
    int valuePosition[kTileKeys];

    __device__ const int* valuePositions() const { return valuePosition; }
    __device__ void set(int slot, int keyRow, int valueRow) {
      position[slot] = keyRow;
      valuePosition[slot] = valueRow;
    }
  };

  // The entries that get exact attention have their output already.
  __device__ static bool writes(const QueryTile& tile) { return tile.rows > 0 && !tile.seesKeys; }

  __device__ NearWalk(const NearPlan& plan, const QueryTile& tile) : plan_(plan), tile_(tile) {}

  __device__ Phase phase() const { return atLandmarks_ ? Phase::kLandmarks : Phase::kListedKeys; }
  __device__ Phase firstPhase() const { return tile_.block == QueryTile::kNotLive ? Phase::kDone : Phase::kLandmarks; }
  __device__ Phase nextPhase() const { return atLandmarks_ ? Phase::kListedKeys : Phase::kDone; }
  __device__ bool isCausal() const { return plan_.near.causal; }
  __device__ int ownKeyOf(int query) const { return query + tile_.highest; }

  __device__ void start(Phase phase, const QueryTable&, float) {
    atLandmarks_ = phase == Phase::kLandmarks;
    next_ = 0;
  }

  __device__ KeyTile advance(Table& table) {
    KeyTile tile;
    tile.keys = atLandmarks_ ? describeLandmarks(table) : describeKeys(table);
    tile.isMasked = atLandmarks_ || isCausal();
    return tile;
  }

 private:
  static constexpr int kWordBits = near_field::kWordBits;

  __device__ Plane plane() const { return {tile_.entry, tile_.head, plan_.a.q.heads}; }

  __device__ int describeLandmarks(Table& table) {
    const int count = max(0, min(kTileKeys, int(plan_.landmarks.length) - next_));
    const int slot = threadIdx.x;
    if (count > 0 && slot < kTileKeys) {
      const near_field::Landmark none{kNoKey, kNoKey, 0};
      near_field::Landmark landmark = none;
      if (slot < count && !isOpen(next_ + slot)) landmark = plan_.landmarks.of(plane(), tile_.block)[next_ + slot];
      if (landmark.logWeight == -kInfinity) landmark = none;
      table.set(slot, landmark.keyRow, landmark.valueRow);
      table.logWeight[slot] = landmark.logWeight;
    }
    next_ += count;
    return count;
  }

  __device__ bool isOpen(int group) const {
    const near_field::Bits& open = plan_.lists.openGroups;
    return open.items && near_field::hasBit(open.of(plane(), tile_.block), group);
  }

  // Fills the table with the next listed keys, however far apart they are, and returns their number.
  //
  // It looks at 32 words at a time, a word for each lane. A running count of their bits gives each listed key its slot.
  // If those words list 100 keys and the table is empty, this tile takes 64. The next starts on the same words with
  // `filled` at −64, so that those keys fall before its first slot.
  __device__ int describeKeys(Table& table) {
    const uint32_t* words = plan_.lists.keys.of(plane(), tile_.block);
    const int length = int(plan_.lists.keys.length);
    int filled = -taken_;
    for (; next_ < length && filled < kTileKeys; next_ += kWarp) {
      const int own = next_ + laneIndex();
      const uint32_t word = own < length ? words[own] : 0;
      const int through = warpInclusiveSum(__popc(word));
      describeWord(table, word, own * kWordBits, filled + through - __popc(word));
      const int total = __shfl_sync(kAllLanes, through, kWarp - 1);
      if (filled + total > kTileKeys) {
        taken_ = kTileKeys - filled;
        return kTileKeys;
      }
      filled += total;
      taken_ = 0;
    }
    if (const int slot = threadIdx.x; slot >= filled && slot < kTileKeys) table.set(slot, kNoKey, kNoKey);
    return filled;
  }

  // All warps have the same words, and each takes a quarter of the bits.
  __device__ void describeWord(Table& table, uint32_t word, int firstRank, int firstSlot) const {
    constexpr int kOwnBits = kWordBits / kWarps;
    constexpr uint32_t kLowest = (1u << kOwnBits) - 1;
    for (uint32_t bits = word & kLowest << warpIndex() * kOwnBits; bits; bits &= bits - 1) {
      const int bit = __ffs(bits) - 1;
      const int slot = firstSlot + __popc(word & ((1u << bit) - 1));
      if (slot < 0 || slot >= kTileKeys) continue;
      const int position = int(plan_.near.keys.position(tile_.entry, firstRank + bit));
      table.set(slot, position, position);
    }
  }

  const NearPlan& plan_;
  const QueryTile& tile_;

  bool atLandmarks_ = true;
  int next_ = 0;   // The first landmark, or word of the list, that is not done with
  int taken_ = 0;  // How many keys of the words from there on earlier tiles had
};

}  // namespace attnpack::cuda::attention
