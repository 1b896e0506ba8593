// Pools blocks, and estimates their shares of the attention.
#include "ops/cuda/primitives/block_logits.h"
#include "ops/cuda/primitives/blocks.h"
#include "ops/cuda/softmax_shift.h"

namespace attnpack::cuda {
namespace {

__device__ float logOfSum(float a, float b) {
  const float shift = softmaxShift(max(a, b));
  return shift + logf(expf(a - shift) + expf(b - shift));
}

// Writes the logarithm of Σ exp(logit) over a key block in place of its share: for the pooled blocks if `means` is
// present, and else for the others.
struct Masses {
  Attention a;
  View queries, means, shares;
  Pinned pinned;
  bool poolsKeys;

  // Key blocks that are taken together, as they fit one tile.
  HOST_DEVICE int64_t together() const {
    return means.present() ? kTile : std::max<int64_t>(kTile / a.lists.keys.size, 1);
  }

  __device__ void operator()(Plane plane, int64_t down, int64_t across) const {
    __shared__ float logits[kTile][kTile + 1];
    const Lines rows = Lines::ofTile(down, a.lists.queries.blocksOf(plane.entry));
    const int64_t first = across * together();
    const int64_t end = min(first + together(), candidatesOf(a, plane, rows.first + rows.count - 1));
    const Pinned::Free pooled = poolsKeys ? pinned.freeBlocks(a.lists.keys, plane.entry) : Pinned::Free{0, 0};
    const bool allPooled = pooled.has(first) && pooled.has(end - 1);
    if (rows.count == 0 || first >= end || (allPooled && !means.present())) return;

    const BlockKeys keys = BlockKeys::of(a, plane, means, {});
    const int64_t start = first * keys.perBlock, stop = min(end * keys.perBlock, keys.count);
    const int blocks = end - first, perBlock = keys.perBlock;
    for (int64_t from = start; from < stop; from += kTile) {
      const Tile tile = logitTile(a, byRows(plane.rows(queries), rows), byRows(keys.keys, Lines::from(from, stop)));
      __syncthreads();
      tile.forEach([&](int64_t n, int64_t key, float x) { logits[n - rows.first][key - from] = x; });
      __syncthreads();
      for (int pair = threadIdx.x; pair < rows.count * blocks; pair += kByBlock) {
        const int row = pair / blocks, block = pair % blocks;
        if (pooled.has(first + block) != means.present()) continue;
        const float* own = logits[row] + block * perBlock;
        const float mass = massOf(own, min(perBlock, tile.columns.count - block * perBlock));
        float& total = *plane.at(shares, rows.first + row, first + block);
        total = from > start ? logOfSum(total, mass) : mass + keys.logWeight(first + block);
      }
    }
  }

  __device__ static float massOf(const float* logits, int count) {
    float top = -kInfinity, sum = 0;
    for (int i = 0; i < count; ++i) top = max(top, logits[i]);
    for (int i = 0; i < count; ++i) sum += expf(logits[i] - softmaxShift(top));
    return top + logf(sum);
  }
};

}  // namespace

void CudaBlocks::poolBlocks(const View& points, const Blocks& blocks, const Pooled& pooled, const View& logSizes,
                            int64_t* counts) {
  const Cells cells{pooled.means, pooled.means.rows, std::max<int64_t>(points.columns, 1)};
  forEachCell(newGpu(), cells, [=] __device__(Plane plane, int64_t m, int64_t c) {
    if (counts && m == 0 && c == 0) counts[plane.index()] = blocks.blocksOf(plane.entry);
    const int64_t first = m * blocks.size, count = min(blocks.size, blocks.counts[plane.entry] - first);
    if (count <= 0) return;
    if (logSizes.present() && c == 0) plane.at(logSizes)[m] = logf(count);
    if (c >= points.columns) return;

    // Summing differences from the first point gives equal points exactly their own mean.
    const Rows rows = plane.rows(points, blocks);
    const float anchor = rows(first, c);
    float sum = 0, deviation = 0;
    for (int64_t i = first; i < first + count; ++i) sum += rows(i, c) - anchor;
    const float mean = anchor + sum / count;
    *plane.at(pooled.means, m, c) = mean;
    if (!pooled.deviations.present()) return;
    for (int64_t i = first; i < first + count; ++i) deviation += fabsf(rows(i, c) - mean);
    *plane.at(pooled.deviations, m, c) = deviation / count;
  });
}

void CudaBlocks::estimateShares(const Attention& a, const BlockEstimate& estimate, const Pinned& pinned,
                                bool poolsKeys) {
  const Gpu gpu = newGpu();
  const View& shares = estimate.shares;
  const auto weigh = [&](const View& means) {
    const Masses masses{a, estimate.queries.means, means, shares, pinned, poolsKeys};
    forEachCell<kByBlock>(gpu, {shares, ceilDiv(shares.rows, kTile), ceilDiv(shares.columns, masses.together())},
                          masses);
  };
  if (poolsKeys) weigh(estimate.keys.means);
  if (!poolsKeys || pinned.sink > 0 || pinned.dense > 0) weigh({});

  forEachCell<kByWarp>(gpu, {shares, shares.rows}, [=] __device__(Plane plane, int64_t n, int64_t) {
    if (n >= a.lists.queries.blocksOf(plane.entry)) return;
    const int64_t count = candidatesOf(a, plane, n);
    float *row = plane.at(shares, n), top = -kInfinity;
    for (int64_t m = laneIndex(); m < count; m += kWarp) top = max(top, row[m]);
    top = warpReduce(top, Max{});
    const float total = warpSum(count, [&](int64_t m) { return expf(row[m] - top); });
    for (int64_t m = laneIndex(); m < shares.columns; m += kWarp) {
      row[m] = m < count && total > 0 ? expf(row[m] - top) / total : 0;
    }
  });
}

}  // namespace attnpack::cuda
