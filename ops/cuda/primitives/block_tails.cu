// What the blocks that a query block does not list add to all of its outputs.
#include "ops/cuda/primitives/block_logits.h"
#include "ops/cuda/primitives/blocks.h"
#include "ops/cuda/softmax_shift.h"

namespace attnpack::cuda {
namespace {

// The mean queries are few, so the keys are split among blocks of threads.
constexpr int64_t kKeysASplit = 1024, kMostSplits = 16;

// Flags the key blocks that have no part in the tail of each query block, starting with those that it lists.
View flagListed(Gpu& gpu, const BlockLists& lists, const View& shares) {
  const View hidden = zerosFor(gpu, shares, Type::kBool);
  forEachCell<kByWarp>(gpu, {shares, shares.rows}, [=] __device__(Plane plane, int64_t n, int64_t) {
    const int64_t row = lists.rowOf(plane.entry, plane.head, n);
    for (int i = laneIndex(); i < lists.lengths[row]; i += kWarp) {
      plane.at<bool>(hidden, n)[lists.indices[row * lists.capacity + i]] = true;
    }
  });
  return hidden;
}

// The shares of one head, or zero where they are hidden.
struct TailShares {
  const float* shares;
  const bool* hidden;
  int64_t stride;  // Of both, as they have one shape

  __device__ TailShares(const Plane& plane, const View& all, const View& flags)
      : shares(plane.at(all)), hidden(plane.at<bool>(flags)), stride(all.rowStride) {}

  __device__ float operator()(int64_t n, int64_t m) const {
    return hidden[n * stride + m] ? 0 : shares[n * stride + m];
  }
  __device__ float warpTotal(int64_t n, int64_t blocks) const {
    return warpSum(blocks, [&](int64_t m) { return (*this)(n, m); });
  }
};

// Hides a pair of blocks unless the product of their means is larger than the error that pooling is estimated to cause.
void applyGate(const Gpu& gpu, const Pooled& q, const Pooled& k, const View& hidden) {
  forEachCell<kByBlock>(gpu, tilesOf(hidden), [=] __device__(Plane plane, int64_t down, int64_t across) {
    const auto product = [&](const View& queries, const View& keys) {
      return multiplyTile(byRows(plane.rows(queries), Lines::ofTile(down, hidden.rows)),
                          byRows(plane.rows(keys), Lines::ofTile(across, hidden.columns)), keys.columns);
    };
    const Tile ofQueries = product(q.deviations, k.means), ofKeys = product(q.means, k.deviations);
    const Tile dots = product(q.means, k.means);
    dots.forEachRow([&](int i, int64_t n) {
      dots.forEachIn(i, [&](int j, int64_t m) {
        const bool passes = fabsf(dots.own[i][j]) > fabsf(ofQueries.own[i][j]) + fabsf(ofKeys.own[i][j]);
        if (!passes) plane.at<bool>(hidden, n)[m] = true;
      });
    });
  });
}

// The attention of the mean queries over the blocks that are not hidden: over their landmarks if `means` is present,
// and else over their keys. A block of threads takes a tile of queries, a split of the keys, and a tile of channels.
struct TailAttention {
  View queries, means, meanValues, hidden;
  int64_t splits;
  View tops, totals, sums;  // Of the online softmax. Row n · splits + s is query n's, in split s.

  __device__ void attend(const Attention& a, const Plane& plane, int64_t down, int64_t across) const {
    __shared__ float weights[kTile][kTile + kSide];  // The padding puts a warp's two rows in different banks.
    const Lines rows = Lines::ofTile(down / splits, a.lists.queries.blocksOf(plane.entry));
    if (rows.count == 0) return;
    const BlockKeys keys = BlockKeys::of(a, plane, means, meanValues);
    const int64_t split = down % splits, span = ceilDiv(keys.count, splits * kTile) * kTile;
    const int64_t end = min((split + 1) * span, keys.count);
    const bool* flags = plane.at<bool>(hidden);

    Tile sum{rows, Lines::ofTile(across, sums.columns)};
    float top[kOwn] = {-kInfinity, -kInfinity, -kInfinity, -kInfinity}, total[kOwn] = {};
    for (int64_t first = split * span; first < end; first += kTile) {
      Tile logits = logitTile(a, byRows(plane.rows(queries), rows), byRows(keys.keys, Lines::from(first, end)));
      logits.forEachRow([&](int i, int64_t n) {
        float highest = top[i];
        logits.forEachIn(i, [&](int j, int64_t key) {
          const int64_t m = key / keys.perBlock;
          logits.own[i][j] += flags[n * hidden.rowStride + m] ? -kInfinity : keys.logWeight(m);
          highest = max(highest, logits.own[i][j]);
        });
        highest = warpReduce<kSide>(highest, Max{});
        const float shift = softmaxShift(highest), fade = expf(top[i] - shift);
        top[i] = highest;
        total[i] *= fade;
        for (float& x : sum.own[i]) x *= fade;
        logits.forEachIn(i, [&](int j, int64_t key) {
          total[i] += weights[n - rows.first][key - first] = expf(logits.own[i][j] - shift);
        });
      });
      __syncthreads();
      const auto weight = [&](int64_t n, int64_t key) { return weights[n - rows.first][key]; };
      const auto value = [&](int64_t key, int64_t c) { return keys.values(first + key, c); };
      sum.add(multiplyTile(byRows(weight, rows), byColumns(value, sum.columns), logits.columns.count));
    }

    sum.writeTo(Rows{plane.row(sums, split), sums.rowStride}.every(splits));
    sum.forEachRow([&](int i, int64_t n) {
      const float whole = warpReduce<kSide>(total[i], Sum{});
      if (across > 0 || threadColumn() > 0 || n >= rows.first + rows.count) return;
      *plane.at(tops, n * splits + split) = top[i];
      *plane.at(totals, n * splits + split) = whole;
    });
  }

  // Zero for a query that sees nothing.
  __device__ float output(const Plane& plane, int64_t n, int64_t c) const {
    const float *ownTops = plane.at(tops, n * splits), *ownTotals = plane.at(totals, n * splits);
    float top = -kInfinity, total = 0, sum = 0;
    for (int64_t s = 0; s < splits; ++s) top = max(top, ownTops[s]);
    for (int64_t s = 0; s < splits; ++s) {
      const float fade = expf(ownTops[s] - softmaxShift(top));
      total += fade * ownTotals[s];
      sum += fade * *plane.at(sums, n * splits + s, c);
    }
    return total == 0 ? 0 : sum / total;
  }
};

TailAttention attendToTail(Gpu& gpu, const Attention& a, const View& queries, const View& hidden,
                           const Landmarks& landmarks) {
  const int64_t keys = landmarks.keys.present() ? landmarks.keys.rows : a.k.rows;
  const int64_t splits = std::min(ceilDiv(keys, kKeysASplit), kMostSplits);
  const auto rows = [&](int64_t columns) { return scratchFor(gpu, {queries, queries.rows * splits, columns}); };
  const TailAttention tail{queries, landmarks.keys, landmarks.values, hidden,
                           splits,  rows(1),        rows(1),          rows(a.v.columns)};
  const Cells tiles{queries, ceilDiv(queries.rows, kTile) * splits, ceilDiv(a.v.columns, kTile)};
  forEachCell<kByBlock>(
      gpu, tiles, [=] __device__(Plane plane, int64_t down, int64_t across) { tail.attend(a, plane, down, across); });
  return tail;
}

}  // namespace

void CudaBlocks::rectifyTail(const Attention& a, const BlockEstimate& estimate) {
  Gpu gpu = newGpu();
  const BlockLists& lists = a.lists;
  const View hidden = flagListed(gpu, lists, estimate.shares);
  if (estimate.keys.deviations.present()) applyGate(gpu, estimate.queries, estimate.keys, hidden);

  forEachCell<kByBlock>(gpu, tilesOf(lists.shifts), [=] __device__(Plane plane, int64_t down, int64_t across) {
    const Lines rows = Lines::ofTile(down, lists.queries.blocksOf(plane.entry));
    const auto values = byColumns(plane.rows(estimate.values), Lines::ofTile(across, lists.shifts.columns));
    multiplyTile(byRows(TailShares(plane, estimate.shares, hidden), rows), values, lists.keys.blocksOf(plane.entry))
        .writeTo(plane.rows(lists.shifts));
  });
  forEachCell<kByWarp>(gpu, lists.gains, [=] __device__(Plane plane, int64_t n, int64_t) {
    if (n >= lists.queries.blocksOf(plane.entry)) return;
    const float skipped = TailShares(plane, estimate.shares, hidden).warpTotal(n, lists.keys.blocksOf(plane.entry));
    if (laneIndex() == 0) *plane.at(lists.gains, n) = 1 - skipped;
  });
}

void CudaBlocks::correctTail(const Attention& a, const BlockEstimate& estimate) {
  Gpu gpu = newGpu();
  const BlockLists& lists = a.lists;
  const View &shares = estimate.shares, hidden = flagListed(gpu, lists, shares);
  const TailAttention truth = attendToTail(gpu, a, estimate.queries.means, hidden, {});
  const TailAttention guess = attendToTail(gpu, a, estimate.queries.means, hidden, a.landmarks);
  forEachCell<kByWarp>(gpu, lists.gains, [=] __device__(Plane plane, int64_t n, int64_t) {
    if (n >= lists.queries.blocksOf(plane.entry)) return;
    const float skipped = TailShares(plane, shares, hidden).warpTotal(n, lists.keys.blocksOf(plane.entry));
    for (int64_t c = laneIndex(); c < lists.shifts.columns; c += kWarp) {
      *plane.at(lists.shifts, n, c) = skipped * (truth.output(plane, n, c) - guess.output(plane, n, c));
    }
    if (laneIndex() == 0) *plane.at(lists.gains, n) = 1;
  });
}

}  // namespace attnpack::cuda
