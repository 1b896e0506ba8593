// Measures what the attention kernel needs to know to skip a tile.
#include "ops/cuda/for_each.h"
#include "ops/cuda/primitives/attention/bounds.h"
#include "ops/cuda/primitives/planes.h"

namespace attnpack::cuda::attention {
namespace {

constexpr int kMeasuringThreads = 256;

// With fewer keys, skipping saves less than measuring costs.
constexpr int64_t kFewestKeysToMeasure = 3 * kTileKeys;

__global__ void __launch_bounds__(kMeasuringThreads) measureMagnitudes(View view, const bool* wanted, View result) {
  constexpr int kWarpsABlock = kMeasuringThreads / kWarp;
  const int64_t entry = blockIdx.x / view.heads, head = blockIdx.x % view.heads;
  if (wanted && !wanted[entry]) return;
  float largest = 0;
  for (int64_t column = laneIndex(); column < view.columns; column += kWarp) {
#pragma unroll 4
    for (int64_t row = blockIdx.y * kWarpsABlock + warpIndex(); row < view.rows; row += kWarp * kWarpsABlock) {
      largest = fmaxf(largest, fabsf(rowOf(view, entry, head, row)[column]));
    }
  }
  largest = blockReduce(largest, Max{});
  if (threadIdx.x == 0) result.at<float>(entry, head)[blockIdx.y] = largest;
}

// A warp finds the range of one tile of a bias or mask.
struct FindRange {
  View view, ranges;
  Tiling tiling;

  __device__ void operator()(int64_t index) const {
    const int64_t keyTiles = ranges.columns / 2, strip = index / keyTiles, plane = strip / ranges.rows;
    const int64_t entry = plane / ranges.heads, firstHead = plane % ranges.heads * tiling.heads;
    const int64_t firstRow = strip % ranges.rows * tiling.rows, firstKey = index % keyTiles * kTileKeys;
    const int rows = min(tiling.rows, int(view.rows - firstRow)), keys = min(kTileKeys, int(view.columns - firstKey));
    const int lines = rows * (view.heads > 1 ? tiling.heads : 1);

    float low = kInfinity, high = -kInfinity;
    const auto scan = [&](int firstLine, int endLine) {
      for (int line = firstLine; line < endLine; ++line) {
        const int64_t head = firstHead + line / rows, row = firstRow + line % rows;
        for (int64_t key = firstKey + laneIndex(); key < firstKey + keys; key += kWarp) {
          const float x = view.type == Type::kBool ? view.at<uint8_t>(entry, head, row)[key] != 0
                                                   : rowOf(view, entry, head, row)[key];
          low = fminf(low, x);
          high = fmaxf(high, x == x ? x : kInfinity);  // A NaN must reach the output.
        }
      }
      low = warpReduce(low, Min{});
      high = warpReduce(high, Max{});
    };
    // If its first line shows that a tile can be neither skipped nor ignored, the rest is not read twice.
    scan(0, 1);
    const bool isSettled = lines > 1 && high >= kDeferBelow && high != low;
    if (!isSettled) scan(1, lines);
    if (laneIndex() > 0) return;
    using Range = TileBounds::Range;
    static_cast<Range*>(ranges.data)[index] = isSettled ? Range{-kInfinity, kInfinity} : Range{low, high};
  }
};

View findRanges(Gpu& gpu, const View& view, const Tiling& tiling) {
  if (view.empty()) return {};
  const View ranges = scratchFor(gpu, {view.batch, ceilDiv(view.heads, tiling.heads), ceilDiv(view.rows, tiling.rows),
                                       2 * ceilDiv(view.columns, kTileKeys)});
  forEachByWarp(gpu, ranges.batch * ranges.heads * ranges.rows * ranges.columns / 2, FindRange{view, ranges, tiling});
  return ranges;
}

}  // namespace

View largestMagnitudes(Gpu& gpu, const View& view, int64_t batch, const bool* wanted) {
  const View result = scratchFor(gpu, {batch, view.heads, 1, kWarp});
  gpu.launch(measureMagnitudes, {batch * view.heads, kWarp}, kMeasuringThreads, 0, view, wanted, result);
  return result;
}

Bounds findBounds(Gpu& gpu, const Attention& a, const Tiling& tiling) {
  Bounds bounds{};
  bounds.bias = findRanges(gpu, a.logits.bias, tiling);
  bounds.mask = findRanges(gpu, a.logits.mask, tiling);

  const bool masks = a.logits.mask.present() || a.window.left >= 0 || a.window.right >= 0;
  const bool mayDefer = a.logits.bias.present() || (masks && a.logits.maskValue > -kInfinity);
  // For one tile of queries, measuring the keys would cost as much as scoring them.
  if (!mayDefer || a.q.rows <= kMostRows || a.k.rows < kFewestKeysToMeasure) return bounds;
  const auto measure = [&](const View& view) { return largestMagnitudes(gpu, view, a.output.batch, a.seesKeys); };
  bounds.queries = measure(a.q);
  bounds.keys = measure(a.k);
  if (a.forgetting.sums.present()) bounds.sums = measure(a.forgetting.sums);
  return bounds;
}

}  // namespace attnpack::cuda::attention
