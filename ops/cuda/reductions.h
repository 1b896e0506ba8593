// Reductions and scans in a fixed order. Every thread of the warp or block must call them, and each gets the result.
// Blocks have one dimension, and are made of whole warps.
#pragma once

#include "ops/cuda/gpu.h"

namespace attnpack::cuda {

__device__ inline int laneIndex() { return threadIdx.x % kWarp; }
__device__ inline int warpIndex() { return threadIdx.x / kWarp; }

// Of floats, Max and Min pass over a NaN.
struct Sum {
  template <typename T>
  __device__ T operator()(T a, T b) const {
    return a + b;
  }
};
struct Max {
  template <typename T>
  __device__ T operator()(T a, T b) const {
    return max(a, b);
  }
};
struct Min {
  template <typename T>
  __device__ T operator()(T a, T b) const {
    return min(a, b);
  }
};

// Over each aligned group of `kLanes` lanes. `combine` must be commutative.
template <int kLanes = kWarp, typename T, typename Combine>
__device__ T warpReduce(T x, Combine combine) {
#pragma unroll
  for (int distance = kLanes / 2; distance > 0; distance /= 2) x = combine(x, __shfl_xor_sync(kAllLanes, x, distance));
  return x;
}

// The sum of x over this lane and those before it.
template <typename T>
__device__ T warpInclusiveSum(T x) {
#pragma unroll
  for (int distance = 1; distance < kWarp; distance *= 2) {
    const T earlier = __shfl_up_sync(kAllLanes, x, distance);
    if (laneIndex() >= distance) x += earlier;
  }
  return x;
}

// Shows every thread the `x` of each warp's last lane, until the next call. It is also a barrier.
template <typename T>
static __device__ const T* shareAmongWarps(T x) {
  __shared__ T ofWarp[kWarp];
  __syncthreads();  // The last call's values may still be being read.
  if (laneIndex() == kWarp - 1) ofWarp[warpIndex()] = x;
  __syncthreads();
  return ofWarp;
}

template <typename T, typename Combine>
__device__ T blockReduce(T x, Combine combine) {
  const T* ofWarp = shareAmongWarps(warpReduce(x, combine));
  T result = ofWarp[0];
  for (unsigned warp = 1; warp < blockDim.x / kWarp; ++warp) result = combine(result, ofWarp[warp]);
  return result;
}

template <typename T>
struct Scan {
  T before;  // The sum over the threads before this one
  T total;
};

template <typename T>
__device__ Scan<T> blockScan(T x) {
  const T inclusive = warpInclusiveSum(x), previous = __shfl_up_sync(kAllLanes, inclusive, 1);
  const T* ofWarp = shareAmongWarps(inclusive);
  Scan<T> scan{laneIndex() > 0 ? previous : T{}, T{}};
  for (int warp = 0; warp < static_cast<int>(blockDim.x / kWarp); ++warp) {
    if (warp == warpIndex()) scan.before += scan.total;
    scan.total += ofWarp[warp];
  }
  return scan;
}

}  // namespace attnpack::cuda
