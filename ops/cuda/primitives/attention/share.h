// Which elements of a tile a thread holds in its registers.
#pragma once

#include "ops/cuda/primitives/attention/panels.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda::attention {

// Each warp has consecutive rows, and `kLanes` neighbouring lanes share a row. They take turns along it, with
// `kKeyRun` logits or `kChannelRun` outputs each. So a softmax needs only shuffles.
template <int kTileRows, int kLanes, int kKeyRun, int kChannelRun, int kSliceWidth>
struct Share {
  static constexpr int kRows = kTileRows, kRowLanes = kLanes, kOutputRun = kChannelRun, kWidth = kSliceWidth;
  static constexpr int kWarpRows = kRows / kWarps, kRowsAtOnce = kWarp / kLanes;
  static constexpr int kOwnRows = kWarpRows / kRowsAtOnce, kOwnKeys = kTileKeys / kLanes,
                       kOwnChannels = kWidth / kLanes;

  __device__ static int firstRowOfWarp() { return warpIndex() * kWarpRows; }
  __device__ static int row(int i) { return firstRowOfWarp() + i * kRowsAtOnce + laneIndex() / kLanes; }
  __device__ static int key(int j) { return column<kKeyRun>(j); }
  __device__ static int channel(int c) { return column<kChannelRun>(c); }

  // Calls visit(i, j) for each logit.
  template <typename Visit>
  __device__ static void forEachLogit(const Visit& visit) {
#pragma unroll
    for (int i = 0; i < kOwnRows; ++i) {
#pragma unroll
      for (int j = 0; j < kOwnKeys; ++j) visit(i, j);
    }
  }

  __device__ void scaleOutputs(int i, float factor) {
#pragma unroll
    for (int c = 0; c < kOwnChannels; ++c) outputs[i][c] *= factor;
  }

  float logits[kOwnRows][kOwnKeys];  // First products, and last weights
  float outputs[kOwnRows][kOwnChannels] = {};

 private:
  template <int kRun>
  __device__ static int column(int index) {
    return (index / kRun * kLanes + laneIndex() % kLanes) * kRun + index % kRun;
  }
};

}  // namespace attnpack::cuda::attention
