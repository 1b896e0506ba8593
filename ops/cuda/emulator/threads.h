// What an emulated thread knows, and how it meets the others. The intrinsics are built on this.
#pragma once

#include <array>
#include <cstddef>
#include <cstring>

struct dim3 {
  constexpr dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}

  unsigned x, y, z;
};

extern dim3 threadIdx, blockIdx, blockDim, gridDim;
inline constexpr int warpSize = 32;

namespace emulator {

inline constexpr size_t kLargestExchange = 128;

extern void* dynamicSharedMemory;

// Of the device that is emulated, such as 75. It stands in for __CUDA_ARCH__.
int computeCapability();

// Within the block, whatever its shape.
int threadIndex();
inline int lane() { return threadIndex() % warpSize; }

// Ends the launch with an error.
[[noreturn]] void fail(const char* message);

// Waits for the whole block, which must come to the same line. Gives the number of true votes.
int barrier(bool vote, const char* file, int line);

struct Exchange {
  const void* values;  // One for each lane, until this thread's next exchange. Poison for those that took no part.
  unsigned lanes;      // Those that did
};

// Waits for the lanes of `mask` that have not exited.
Exchange exchange(unsigned mask, const void* value, size_t size);

template <typename T>
std::array<T, warpSize> acrossWarp(const T& value) {
  static_assert(sizeof(T) <= kLargestExchange);
  const Exchange all = exchange(~0u, &value, sizeof(T));
  if (all.lanes != ~0u) fail("an instruction for a whole warp ran without some of its lanes");
  std::array<T, warpSize> values;
  std::memcpy(static_cast<void*>(values.data()), all.values, sizeof values);
  return values;
}

}  // namespace emulator

template <typename T>
T* dynamicShared() {
  return static_cast<T*>(emulator::dynamicSharedMemory);
}
