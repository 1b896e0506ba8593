// Prepares float32 landmarks for tensor cores.
#include "ops/cuda/for_each.h"
#include "ops/cuda/primitives/attention/bounds.h"
#include "ops/cuda/primitives/attention/panels.h"
#include "ops/cuda/primitives/planes.h"

namespace attnpack::cuda::attention {
namespace {

// The power of two that brings `largest` just under 2¹⁵.
__device__ float scaleFor(float largest) {
  constexpr int kTopExponent = 15, kLeastExponent = -60;
  int exponent = kTopExponent;
  if (largest < kInfinity) frexpf(largest, &exponent);
  return ldexpf(1, max(exponent, kLeastExponent) - kTopExponent);
}

}  // namespace

SplitRows splitIntoHalves(Gpu& gpu, const View& rows) {
  const View magnitudes = largestMagnitudes(gpu, rows, rows.batch, nullptr);
  const int64_t width = panelsFor<__half>(rows.columns) * Panel<__half, 1>::kColumns;
  const SplitRows split{scratchFor(gpu, {rows, rows.rows, 2 * width}, Type::kFloat16), scratchFor(gpu, {rows, 1})};
  forEachByWarp(gpu, rows.batch * rows.heads * rows.rows, [=] __device__(int64_t index) {
    const int64_t plane = index / rows.rows, row = index % rows.rows;
    const int entry = int(plane / rows.heads), head = int(plane % rows.heads);
    const float scale = scaleFor(magnitudeOf(magnitudes, entry, head, rows.heads));
    if (row == 0 && laneIndex() == 0) *split.scales.at<float>(entry, head) = scale;
    __half* parts = split.parts.at<__half>(entry, head, row);
    for (int64_t column = laneIndex(); column < width; column += kWarp) {
      const float x = column < rows.columns ? rowOf(rows, entry, head, row)[column] / scale : 0;
      const __half high = __float2half_rn(x);
      parts[column] = high;
      store(parts + width + column, x - toFloat(high));
    }
  });
  return split;
}

}  // namespace attnpack::cuda::attention
