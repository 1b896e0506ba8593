// CUDA's barriers, shuffles, votes and integer atomics.
#pragma once

#include <algorithm>
#include <type_traits>
#include <utility>

#include "ops/cuda/emulator/threads.h"

inline void __syncthreads(const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  emulator::barrier(false, file, line);
}
inline int __syncthreads_or(int vote, const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  return emulator::barrier(vote, file, line) > 0;
}

inline void __syncwarp(unsigned mask = ~0u) { emulator::exchange(mask, &mask, 0); }

namespace emulator {

template <typename T>
T valueOfLane(unsigned mask, T value, int source) {
  static_assert(sizeof(T) <= 8 && !std::is_pointer_v<T>, "CUDA shuffles only numbers");
  return static_cast<const T*>(exchange(mask, &value, sizeof(T)).values)[source];
}

}  // namespace emulator

template <typename T>
T __shfl_sync(unsigned mask, T value, int source, int width = warpSize) {
  return emulator::valueOfLane(mask, value, (emulator::lane() & -width) + (source & (width - 1)));
}
template <typename T>
T __shfl_up_sync(unsigned mask, T value, int distance, int width = warpSize) {
  const int lane = emulator::lane();
  return emulator::valueOfLane(mask, value, lane % width >= distance ? lane - distance : lane);
}
template <typename T>
T __shfl_down_sync(unsigned mask, T value, int distance, int width = warpSize) {
  const int lane = emulator::lane();
  return emulator::valueOfLane(mask, value, lane % width + distance < width ? lane + distance : lane);
}
template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int flip, int width = warpSize) {
  const int lane = emulator::lane();
  return emulator::valueOfLane(mask, value, (lane ^ flip) <= (lane | (width - 1)) ? lane ^ flip : lane);
}

// Every lane reads every vote, which is too slow to instrument.
__attribute__((no_sanitize("address", "undefined"))) inline unsigned __ballot_sync(unsigned mask, int vote) {
  const emulator::Exchange all = emulator::exchange(mask, &vote, sizeof vote);
  unsigned lanes = 0;
  for (int lane = 0; lane < warpSize; ++lane) lanes |= unsigned{static_cast<const int*>(all.values)[lane] != 0} << lane;
  return lanes & all.lanes;
}

// No thread is interrupted, so every update is atomic. Floats are left out: their sums would depend on the order.
namespace emulator {
template <typename T>
using Integer = std::enable_if_t<std::is_integral_v<T>, T>;
}

template <typename T>
T atomicAdd(T* at, emulator::Integer<T> x) {
  return std::exchange(*at, *at + x);
}
template <typename T>
T atomicMax(T* at, emulator::Integer<T> x) {
  return std::exchange(*at, T{std::max(*at, x)});
}
