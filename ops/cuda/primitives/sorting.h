// Sorting and searching by 64-bit keys.
#pragma once

#include "ops/cuda/primitives/planes.h"

namespace attnpack::cuda {

using Key = unsigned long long;

inline constexpr Key kLastKey = ~Key{0};

// Orders by `major`, and then by `index`.
__device__ inline Key keyOf(uint32_t major, uint32_t index) { return Key{major} << 32 | index; }
__device__ inline uint32_t majorOf(Key key) { return key >> 32; }
__device__ inline uint32_t indexOf(Key key) { return static_cast<uint32_t>(key); }

// An integer that orders as x does. −0 is 0, and a NaN gets a place.
__device__ inline uint32_t ascending(float x) {
  const uint32_t bits = __float_as_uint(x == 0 ? 0 : x);
  return bits >> 31 ? ~bits : bits | 1u << 31;
}
__device__ inline uint32_t descending(float x) { return ~ascending(x); }

// How many of `count` sorted keys are below `bound`.
__device__ inline int countBelow(const Key* sorted, int count, Key bound) {
  int low = 0;
  for (int high = count; low < high;) {
    const int middle = low + (high - low) / 2;
    sorted[middle] < bound ? low = middle + 1 : high = middle;
  }
  return low;
}

// Scratch memory for some rows of keys in each plane.
class KeyRows {
 public:
  KeyRows(Gpu& gpu, const Cells& cells);

  const Cells& cells() const { return cells_; }
  __device__ int length() const { return static_cast<int>(cells_.columns); }
  __device__ Key* at(const Plane& plane, int64_t row = 0) const {
    return keys_ + (plane.index() * cells_.rows + row) * cells_.columns;
  }

  // Sorts each row. Its keys must differ, but for any number of kLastKey.
  void sort(const Gpu& gpu) const;

 private:
  Cells cells_;
  Key *keys_, *spare_ = nullptr;
};

}  // namespace attnpack::cuda
