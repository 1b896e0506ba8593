// What each block of queries attends to, and the steps that find it. docs/near-field.md has the formulas.
#pragma once

#include "ops/cuda/primitives/planes.h"
#include "ops/native/primitives/near_field.h"

namespace attnpack::cuda::near_field {

inline int64_t mostBlocks(const Attention& a, const NearField& near) { return ceilDiv(a.q.rows, near.queries.size); }

// Scratch memory with `length` items for each block of queries. Its heads are shared, like those of a view.
template <typename T>
struct PerBlock {
  T* items = nullptr;
  int64_t heads = 0, blocks = 0, length = 0;

  static PerBlock zeroed(Gpu& gpu, const Cells& cells) {
    return {gpu.zeroed<T>(cells.count()), cells.heads, cells.rows, cells.columns};
  }

  __device__ T* of(const Plane& plane, int64_t block) const {
    const int64_t head = plane.head / (plane.heads / heads);
    return items + ((plane.entry * heads + head) * blocks + block) * length;
  }
};

// Bit i of word w is for the group, or the live key, of rank 32 w + i. A row has whole pairs of words, so that it
// covers whole tiles of 64.
using Bits = PerBlock<uint32_t>;
inline constexpr int kWordBits = 32;

__device__ inline bool hasBit(const uint32_t* words, int64_t rank) {
  return words[rank / kWordBits] >> rank % kWordBits & 1;
}

// The bits of this word that are for ranks below `end`.
__device__ inline uint32_t bitsBelow(int64_t end, int64_t word) {
  const int64_t count = end - word * kWordBits;
  return count <= 0 ? 0 : count >= kWordBits ? ~0u : (1u << count) - 1;
}

struct Lists {
  Bits keys;
  Bits openGroups;  // Empty without groups
};

struct Landmark {
  int keyRow, valueRow;
  float logWeight;  // −∞ if it stands for no key
};

// Blocks share rows where they can: all have the same centre for a group, and most have the same value.
struct BlockLandmarks {
  View keys, values;  // float32 [batch, heads or key heads, rows, channels]
  PerBlock<Landmark> ofBlocks;
};

// The mean query of each block, had it started `lag` queries earlier: float32 [batch, heads, blocks, channels].
View meanQueries(Gpu& gpu, const Attention& a, const NearField& near, int64_t lag);

// `probes` is needed only with a threshold.
Lists listKeys(Gpu& gpu, const Attention& a, const NearField& near, const View& probes);

// A landmark for each block and group: the group without the block's near keys.
BlockLandmarks remaindersOfGroups(Gpu& gpu, const Attention& a, const NearField& near);

// One landmark for each block: the candidates that it does not list, as its probe sees them.
BlockLandmarks summariseRest(Gpu& gpu, const Attention& a, const NearField& near, const View& probes,
                             const Bits& listed);

}  // namespace attnpack::cuda::near_field
