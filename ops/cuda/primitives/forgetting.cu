#include "ops/cuda/primitives/planes.h"
#include "ops/cuda/primitives/pruning.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

constexpr int kScanThreads = 256;

// A block for each head.
__global__ void __launch_bounds__(kScanThreads) sumLogGatesKernel(View logGates, View sums) {
  const int64_t entry = blockIdx.x / sums.heads, head = blockIdx.x % sums.heads;
  double before = 0;
  for (int64_t first = 0; first < sums.rows; first += kScanThreads) {
    const int64_t key = first + threadIdx.x;
    const double own = key < sums.rows ? clampedLogGate(elementOf(logGates, entry, head, 0, key)) : 0;
    const Scan<double> scan = blockScan(own);
    if (key < sums.rows) storeParts(before + scan.before + own, sums.at<float>(entry, head, key));
    before += scan.total;
  }
}

__device__ float levelAt(const LogitRules& rules, const View& sums, int64_t entry, int64_t head, int64_t key) {
  return levelOf(rules, rules.bias.present() ? elementOf(rules.bias, entry, head, 0, key) : 0,
                 !rules.mask.present() || *rules.mask.at<uint8_t>(entry, head, 0, key),
                 sums.present() ? *sums.at<float>(entry, head, key) : 0);
}

// A block for each head writes the highest level up to each key.
__global__ void __launch_bounds__(kScanThreads) findPeaksKernel(LogitRules rules, View sums, View peaks) {
  const int64_t entry = blockIdx.x / peaks.heads, head = blockIdx.x % peaks.heads;
  float before = -kInfinity;
  for (int64_t first = 0; first < peaks.columns; first += kScanThreads) {
    const int64_t key = first + threadIdx.x;
    float peak = key < peaks.columns ? max(before, levelAt(rules, sums, entry, head, key)) : before;
    // A lane with none so far before it gets its own value back.
    for (int distance = 1; distance < kWarp; distance *= 2) peak = max(peak, __shfl_up_sync(kAllLanes, peak, distance));
    const float* ofWarp = shareAmongWarps(peak);
    for (int warp = 0; warp < kScanThreads / kWarp; ++warp) {
      if (warp < warpIndex()) peak = max(peak, ofWarp[warp]);
      before = max(before, ofWarp[warp]);
    }
    if (key < peaks.columns) *peaks.at<float>(entry, head, 0, key) = peak;
  }
}

}  // namespace

void CudaPruning::sumLogGates(const View& logGates, const View& sums) {
  newGpu().launch(sumLogGatesKernel, sums.batch * sums.heads, kScanThreads, 0, logGates, sums);
}

void CudaPruning::findFirstKeys(const Attention& a, const Margin& margin) {
  Gpu gpu = newGpu();
  const View peaks = scratchFor(gpu, {a.output, 1, a.k.rows});
  gpu.launch(findPeaksKernel, peaks.batch * peaks.heads, kScanThreads, 0, a.logits, a.forgetting.sums, peaks);
  forEachCell(gpu, a.forgetting.firstKeys, [=] __device__(Plane plane, int64_t, int64_t query) {
    const KeySearch search(a, margin, plane.entry, plane.head, plane.at(peaks));
    *plane.at<int64_t>(a.forgetting.firstKeys, 0, query) = search.firstKeyOf(query);
  });
}

}  // namespace attnpack::cuda
