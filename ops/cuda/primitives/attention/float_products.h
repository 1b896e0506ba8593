// Attention's two products in float32, tiled in registers.
#pragma once

#include "ops/cuda/primitives/attention/output.h"
#include "ops/cuda/primitives/attention/share.h"

namespace attnpack::cuda::attention {

// Of 64 rows, a thread has 4 × 8 logits, and 4 × 4 outputs of each panel. It reads four floats at a time, and the eight
// lanes that shared memory then serves together read the same query or weight, and eight keys or one row of values.
template <int kTileRows, int kSliceWidth>
struct FloatProducts : Share<kTileRows, 8, 1, 4, kSliceWidth> {
  using Base = Share<kTileRows, 8, 1, 4, kSliceWidth>;
  using Base::kOwnKeys, Base::kOwnRows, Base::row, Base::key, Base::channel, Base::logits, Base::outputs;

  using Element = float;
  using QueryPanel = Panel<float, kTileRows>;
  using KeyPanel = Panel<float, kTileKeys>;
  using Weights = FloatTile<kTileRows>;
  using Four = Pack<float, 4>;

  static constexpr int kWeightExponent = 0;
  static constexpr int kBlocksAMultiprocessor = kTileRows == kFewRows ? 3 : 2;

  __device__ void score(const QueryPanel& queries, const KeyPanel& keys, int channels) {
#pragma unroll 2
    for (int c = 0; c < channels; c += 4) {
      Four q[kOwnRows];
#pragma unroll
      for (int i = 0; i < kOwnRows; ++i) q[i] = Four::of(&queries.at[row(i)][c]);
#pragma unroll
      for (int j = 0; j < kOwnKeys; ++j) {
        const Four k = Four::of(&keys.at[key(j)][c]);
#pragma unroll
        for (int i = 0; i < kOwnRows; ++i) {
#pragma unroll
          for (int n = 0; n < 4; ++n) logits[i][j] = fmaf(q[i].at[n], k.at[n], logits[i][j]);
        }
      }
    }
  }

  // The other lanes of a row need them too.
  __device__ void keepWeights(Weights& weights) const {
    Base::forEachLogit([&](int i, int j) { weights.at[row(i)][key(j)] = logits[i][j]; });
  }

  template <int kPanel>
  __device__ void accumulate(const Weights& weights, const KeyPanel& values, int keys) {
#pragma unroll 2
    for (int first = 0; first < keys; first += 4) {
      Four w[kOwnRows];
#pragma unroll
      for (int i = 0; i < kOwnRows; ++i) w[i] = Four::of(&weights.at[row(i)][first]);
#pragma unroll
      for (int j = 0; j < 4; ++j) {
        const Four v = Four::of(&values.at[first + j][channel(0)]);
#pragma unroll
        for (int i = 0; i < kOwnRows; ++i) {
#pragma unroll
          for (int n = 0; n < 4; ++n)
            outputs[i][4 * kPanel + n] = fmaf(w[i].at[j], v.at[n], outputs[i][4 * kPanel + n]);
        }
      }
    }
  }
};

}  // namespace attnpack::cuda::attention
