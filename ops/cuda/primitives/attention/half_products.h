// Attention's two products on tensor cores: float16 factors and float32 sums.
#pragma once

#include "ops/cuda/primitives/attention/share.h"

namespace attnpack::cuda::attention {

// A warp has 16 rows. Sums are spread over the lanes as the left factor of a product is, so the weights go from the
// first product to the second without leaving their registers.
template <int kSliceWidth>
struct HalfProducts : Share<kMostRows, 4, 2, 2, kSliceWidth> {
  using Base = Share<kMostRows, 4, 2, 2, kSliceWidth>;
  using Base::firstRowOfWarp, Base::logits, Base::outputs;

  using Element = __half;
  using QueryPanel = Panel<__half, kMostRows>;
  using KeyPanel = Panel<__half, kTileKeys>;
  struct Weights {};

  // A row's top weight is 2¹⁴, not 1, so that float16 keeps its precision down to 4 · 10⁻⁹ of that.
  static constexpr int kWeightExponent = 14;
  static constexpr int kBlocksAMultiprocessor = kSliceWidth == 64 ? 3 : 2;

  // Every ldmatrix fetches a square of 16 × 16, as four fragments: the left ones and then the right, upper first.
  static constexpr int kSide = 16, kKeySquares = kTileKeys / kSide;

  template <typename AnyPanel>
  __device__ static const __half* square(const AnyPanel& panel, int firstRow, int firstColumn) {
    return &panel.at[firstRow + laneIndex() % kSide][firstColumn + laneIndex() / kSide * 8];
  }

  __device__ void score(const QueryPanel& queries, const KeyPanel& keys, int channels) {
#pragma unroll 4
    for (int c = 0; c < channels; c += kSide) {
      uint32_t q[4], k[4];
      ptx::ldmatrix(q, square(queries, firstRowOfWarp(), c));
#pragma unroll
      for (int s = 0; s < kKeySquares; ++s) {
        ptx::ldmatrix(k, square(keys, s * kSide, c));
        multiplyAdd(&logits[0][4 * s], &logits[1][4 * s], q, k[0], k[2]);
        multiplyAdd(&logits[0][4 * s + 2], &logits[1][4 * s + 2], q, k[1], k[3]);
      }
    }
  }

  __device__ void keepWeights(Weights&) {
#pragma unroll
    for (int s = 0; s < kKeySquares; ++s) {
#pragma unroll
      for (int fragment = 0; fragment < 4; ++fragment) {
        const float* pair = &logits[fragment % 2][4 * s + fragment / 2 * 2];
        weights_[s][fragment] = roundToHalves(pair[0], pair[1]);
      }
    }
  }

  template <int kPanel>
  __device__ void accumulate(const Weights&, const KeyPanel& values, int keys) {
    constexpr int kSquares = KeyPanel::kColumns / kSide;
#pragma unroll
    for (int s = 0; s < kKeySquares; ++s) {
      if (s * kSide >= keys) break;
#pragma unroll
      for (int c = 0; c < kSquares; ++c) {
        uint32_t v[4];
        ptx::ldmatrixTransposed(v, square(values, s * kSide, c * kSide));
        const int own = 4 * (kPanel * kSquares + c);
        multiplyAdd(&outputs[0][own], &outputs[1][own], weights_[s], v[0], v[1]);
        multiplyAdd(&outputs[0][own + 2], &outputs[1][own + 2], weights_[s], v[2], v[3]);
      }
    }
  }

 private:
  uint32_t weights_[kKeySquares][4];
};

}  // namespace attnpack::cuda::attention
