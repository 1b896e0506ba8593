// The PTX instructions of ops/cuda/tensor_cores.h, from the fragment layouts in NVIDIA's PTX ISA.
#pragma once

#include <cuda_fp16.h>

#include <array>
#include <vector>

#include "ops/cuda/emulator/memory.h"

namespace emulator {

// Lane 4g + t holds columns 2t and 2t + 1 of row g of each 8 × 8 fragment.
inline int groupOfLane() { return lane() / 4; }
inline int placeInGroup() { return lane() % 4; }

inline void loadFragments(uint32_t (&to)[4], const __half* row, bool transposes) {
  if (reinterpret_cast<uintptr_t>(row) % 16) fail("ldmatrix was given a misaligned row");
  const std::array<const __half*, warpSize> rows = acrossWarp(row);
  const int g = groupOfLane(), t = placeInGroup();
  for (int fragment = 0; fragment < 4; ++fragment) {
    const __half* const* own = &rows[8 * fragment];
    const auto at = [&](int column) { return transposes ? own[column][g] : own[g][column]; };
    to[fragment] = bitCast<uint32_t>(__half2{at(2 * t), at(2 * t + 1)});
  }
}

// What a lane gives to a product, for each 8 channels: two fragments of A, and one of Bᵀ.
struct Factors {
  uint32_t upper, lower, b;
};

// It touches only registers, and is too slow to instrument.
template <size_t kParts>
__attribute__((no_sanitize("address", "undefined"))) void multiplyFragments(float* upper, float* lower,
                                                                            const Factors (&own)[kParts]) {
  struct Pairs {
    _Float16 upper[2], lower[2], b[2];
  };
  const Exchange all = exchange(~0u, own, sizeof own);
  if (all.lanes != ~0u) fail("mma ran without some of its lanes");
  const auto* lanes = static_cast<const Pairs(*)[kParts]>(all.values);
  const int row = groupOfLane(), firstColumn = 2 * placeInGroup();
  for (int n = 0; n < 2; ++n) {
    for (size_t part = 0; part < kParts; ++part) {
      for (int k = 0; k < 8; ++k) {
        const Pairs &a = lanes[4 * row + k / 2][part], &b = lanes[4 * (firstColumn + n) + k / 2][part];
        upper[n] += float(a.upper[k % 2]) * float(b.b[k % 2]);
        lower[n] += float(a.lower[k % 2]) * float(b.b[k % 2]);
      }
    }
  }
}

struct alignas(16) Copied {
  uint64_t words[2];
};

// Of this thread. Each destination is poison until the thread waits, so reading it early or refilling it early shows.
inline std::vector<std::pair<Copied*, Copied>>& pendingCopies() {
  static std::vector<std::pair<Copied*, Copied>> ofThread[1024];
  return ofThread[threadIndex()];
}

}  // namespace emulator

namespace attnpack::cuda::ptx {

inline bool isTuring() { return emulator::computeCapability() < 80; }

inline void ldmatrix(uint32_t (&to)[4], const __half* row) { emulator::loadFragments(to, row, false); }
inline void ldmatrixTransposed(uint32_t (&to)[4], const __half* row) { emulator::loadFragments(to, row, true); }

inline void mma16x8x8(float* upper, float* lower, uint32_t a0, uint32_t a1, uint32_t b) {
  emulator::multiplyFragments(upper, lower, {{a0, a1, b}});
}

inline float exp2(float x) { return x < -126 ? 0 : exp2f(x); }

inline void mma16x8x16(float* upper, float* lower, const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  emulator::multiplyFragments(upper, lower, {{a[0], a[1], b0}, {a[2], a[3], b1}});
}

inline void cpAsync(void* to, const void* from, bool exists) {
  using emulator::Copied;
  *static_cast<Copied*>(to) = {};  // For the sanitizers to judge the address
  emulator::poison(to, sizeof(Copied));
  emulator::pendingCopies().emplace_back(static_cast<Copied*>(to),
                                         exists ? *static_cast<const Copied*>(from) : Copied{});
}

inline void cpAsyncWaitAll() {
  for (const auto& [to, copied] : emulator::pendingCopies()) *to = copied;
  emulator::pendingCopies().clear();
}

}  // namespace attnpack::cuda::ptx
