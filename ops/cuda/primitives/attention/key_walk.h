// Which tiles of keys a tile of queries visits. All threads of the block take each step together.
#pragma once

#include "ops/cuda/primitives/attention/bounds.h"

namespace attnpack::cuda::attention {

// In the order in which they run.
enum class Phase {
  kLandmarks,
  kListedKeys,
  kKeys,
  kDeferredKeys,  // Under a finite mask or a very low bias. They matter only to rows that have nothing better.
  kDone,
};

inline constexpr int kNoKey = -1;

// In shared memory.
struct KeyTable {
  int position[kTileKeys];     // The row of the keys or landmarks, or kNoKey
  float logWeight[kTileKeys];  // Of landmarks
  RunningSum sum[kTileKeys];

  // The tables of other walks may give values rows of their own, and hide single keys from single queries.
  __device__ const int* valuePositions() const { return position; }
  template <typename Share>
  __device__ void hidePairs(Share&) const {}
};

struct KeyTile {
  int keys = 0;           // None once the walk is over
  bool isMasked = false;  // Some query may not see some key.
  bool isBiased = false;
};

// The blocks of keys that a block of queries lists.
class BlockList {
 public:
  __device__ BlockList(const BlockLists& lists, const QueryTile& tile) {
    if (tile.block == QueryTile::kNotLive) return;
    const int64_t row = lists.rowOf(tile.entry, tile.head, tile.block);
    indices_ = lists.indices + row * lists.capacity;
    length_ = lists.lengths[row];
  }

  __device__ int operator[](int i) const { return indices_ ? indices_[i] : 0; }

  __device__ bool has(int block) const {
    int low = 0;
    for (int high = length_; low < high;) {
      const int middle = (low + high) / 2;
      (*this)[middle] < block ? low = middle + 1 : high = middle;
    }
    return low < length_ && (*this)[low] == block;
  }

  __device__ int keys(int size, int live) const {
    return length_ > 0 ? (length_ - 1) * size + min(size, live - (*this)[length_ - 1] * size) : 0;
  }

 private:
  const int32_t* indices_ = nullptr;  // Queries that are not live list block 0.
  int length_ = 1;
};

class KeyWalk {
 public:
  using Input = Plan;
  using Table = KeyTable;

  // Whether the kernel runs for this tile, and so writes its output.
  __device__ static bool writes(const QueryTile& tile) { return tile.rows > 0; }

  __device__ KeyWalk(const Plan& plan, const QueryTile& tile) : plan_(plan), a_(plan.a), tile_(tile) {}

  __device__ Phase phase() const { return phase_; }

  __device__ Phase firstPhase() const { return a_.landmarks.counts ? Phase::kLandmarks : phaseAfterLandmarks(); }

  __device__ Phase nextPhase() const {
    if (phase_ == Phase::kLandmarks) return phaseAfterLandmarks();
    return phase_ == Phase::kKeys && hasDeferred_ ? Phase::kDeferredKeys : Phase::kDone;
  }

  // For deferred keys, no row's top logit is below `leastTop`.
  __device__ void start(Phase phase, const QueryTable& queries, float leastTop) {
    phase_ = phase;
    next_ = 0;
    if (phase == Phase::kLandmarks) {
      const View& keys = a_.landmarks.keys;
      keys_ = int(a_.landmarks.counts[tile_.entry * keys.heads + sharedHead(keys, tile_.head, a_.q.heads)]);
      if (tile_.seesLists && isCausal()) keys_ = min(keys_, tile_.block);
      head_ = int(sharedHead(a_.landmarks.logWeights, tile_.head, a_.q.heads));
    } else if (phase == Phase::kListedKeys) {
      const Blocks& blocks = a_.lists.keys;
      keys_ = BlockList(a_.lists, tile_).keys(int(blocks.size), int(blocks.counts[tile_.entry]));
      head_ = orderHeadOf(blocks, tile_.head, a_.q.heads);
    } else {
      keys_ = int(a_.k.rows);
      next_ = firstKey(queries) / kTileKeys + spanIndex();
      if (phase == Phase::kDeferredKeys) reach_ = Reach::of(plan_, tile_);
      leastTop_ = leastTop;
    }
  }

  // Describes the next tile. Its table needs a barrier before it is read.
  __device__ KeyTile advance(KeyTable& table) {
    KeyTile tile;
    const int first = (phase_ < Phase::kKeys ? next_++ : nextWanted(tile)) * kTileKeys;
    tile.keys = max(0, min(kTileKeys, keys_ - first));
    if (tile.keys == 0) return tile;
    if (phase_ == Phase::kLandmarks) tile.isMasked = tile_.seesLists;
    if (phase_ == Phase::kListedKeys && isCausal()) {
      tile.isMasked = BlockList(a_.lists, tile_)[(first + tile.keys - 1) / int(a_.lists.keys.size)] >= tile_.block;
    }
    if (threadIdx.x < kTileKeys) describe(first + threadIdx.x, table);
    return tile;
  }

  __device__ bool isCausal() const { return a_.window.right >= 0; }

  // The last listed key that a causal query sees. Block lists are causal only with as many keys as queries.
  __device__ int ownKeyOf(int query) const { return query; }

 private:
  __device__ Phase phaseAfterLandmarks() const {
    return tile_.seesKeys ? Phase::kKeys : tile_.seesLists ? Phase::kListedKeys : Phase::kDone;
  }

  // No query of the tile needs an earlier one.
  __device__ int firstKey(const QueryTable& queries) const {
    const View& firstKeys = a_.forgetting.firstKeys;
    if (!firstKeys.present()) return 0;
    int64_t least = keys_;
    for (int row = laneIndex(); row < tile_.rows; row += kWarp) {
      least = min(least, *firstKeys.at<int64_t>(tile_.entry, queries.head[row], 0, queries.position[row]));
    }
    return warpReduce(least > 0 ? int(least) : 0, Min{});
  }

  // The next tile of keys that this phase computes, or one beyond the keys.
  __device__ int nextWanted(KeyTile& tile) {
    while (!wanted_) {
      if (next_ * kTileKeys >= keys_) return next_;
      judgeTiles();
    }
    const int lane = __ffs(wanted_) - 1;
    wanted_ &= wanted_ - 1;
    tile.isMasked = masked_ >> lane & 1;
    tile.isBiased = biased_ >> lane & 1;
    return next_ - (kWarp - lane) * plan_.tiling.spans;
  }

  // Each lane judges one tile, so that a run of skipped ones costs little. All warps reach the same verdicts.
  __device__ void judgeTiles() {
    const int keyTile = next_ + laneIndex() * plan_.tiling.spans;
    bool isWanted = false, isDeferred = false, isMasked = false, isBiased = false;
    if (keyTile * kTileKeys < keys_) {
      const TileBounds bounds(plan_, tile_, keyTile);
      const float penalty = bounds.ceiling(a_.logits, {});
      isDeferred = penalty < kDeferBelow && penalty > -kInfinity;
      isWanted = phase_ == Phase::kKeys
                     ? !(penalty < kDeferBelow)
                     : isDeferred && !(bounds.ceiling(a_.logits, reach_) - leastTop_ < kNegligibleBelow);
      isMasked = !bounds.allowsAll;
      isBiased = bounds.isBiased;
    }
    wanted_ = __ballot_sync(kAllLanes, isWanted);
    masked_ = __ballot_sync(kAllLanes, isMasked);
    biased_ = __ballot_sync(kAllLanes, isBiased);
    hasDeferred_ |= __ballot_sync(kAllLanes, isDeferred) != 0;
    next_ += kWarp * plan_.tiling.spans;
  }

  // Listed blocks are laid end to end, so small ones still fill a tile.
  __device__ void describe(int key, KeyTable& table) const {
    int position = key < keys_ ? key : kNoKey;
    if (phase_ == Phase::kLandmarks) {
      table.logWeight[threadIdx.x] = key < keys_ ? a_.landmarks.logWeights.at<float>(tile_.entry, head_)[key] : 0;
      if (tile_.seesLists && BlockList(a_.lists, tile_).has(key)) position = kNoKey;
    } else if (phase_ == Phase::kListedKeys) {
      const Blocks& blocks = a_.lists.keys;
      const int size = int(blocks.size);
      if (key < keys_) {
        position = positionOf(blocks, tile_.entry, head_, BlockList(a_.lists, tile_)[key / size] * size + key % size);
      }
    } else if (a_.forgetting.sums.present()) {
      table.sum[threadIdx.x] = RunningSum::of(a_.forgetting.sums, tile_.entry, tile_.head, min(key, keys_ - 1));
    }
    table.position[threadIdx.x] = position;
  }

  const Plan& plan_;
  const Attention& a_;
  const QueryTile& tile_;

  Phase phase_ = Phase::kDone;
  int keys_ = 0;  // Of this phase
  int next_ = 0;  // The first tile that has not been looked at
  int head_ = 0;  // Of the landmarks' weights, or of the keys' order

  unsigned wanted_ = 0, masked_ = 0, biased_ = 0;  // A bit for each of the tiles that were judged last
  bool hasDeferred_ = false;
  Reach reach_;
  float leastTop_ = 0;
};

}  // namespace attnpack::cuda::attention
