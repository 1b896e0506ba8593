// Launches for work whose items do not depend on each other. `body` is a lambda such as [=] __device__(int64_t i) {…}.
// nvcc allows one only inside a free or public function that names its return type, and not inside a generic lambda.
#pragma once

#include "ops/cuda/gpu.h"

namespace attnpack::cuda {

inline constexpr int kForEachThreads = 256;

template <int kThreadsAnItem, typename Body>
__global__ void __launch_bounds__(kForEachThreads) forEachKernel(int64_t count, Body body) {
  constexpr int64_t kItems = kForEachThreads / kThreadsAnItem;
  for (int64_t i = blockIdx.x * kItems + threadIdx.x / kThreadsAnItem; i < count; i += gridDim.x * kItems) body(i);
}

template <int kThreadsAnItem, typename Body>
void launchForEach(const Gpu& gpu, int64_t count, const Body& body) {
  constexpr int64_t kMostBlocks = 1 << 20;
  const int64_t blocks = std::min(ceilDiv(count, kForEachThreads / kThreadsAnItem), kMostBlocks);
  gpu.launch(forEachKernel<kThreadsAnItem, Body>, blocks, kForEachThreads, 0, count, body);
}

// One thread calls body(i) for each i below `count`.
template <typename Body>
void forEach(const Gpu& gpu, int64_t count, const Body& body) {
  launchForEach<1>(gpu, count, body);
}

// All lanes of one warp call body(i), so it may shuffle. It may not use a barrier of the block.
template <typename Body>
void forEachByWarp(const Gpu& gpu, int64_t count, const Body& body) {
  launchForEach<kWarp>(gpu, count, body);
}

}  // namespace attnpack::cuda
