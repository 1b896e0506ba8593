// Nearest-centre assignment as a matrix product, whose tiles never leave the registers.
//
// Measured from any origin, the nearest centre c to x has the largest x·w − threshold, where w = Mc and
// threshold = c·w / 2.
#include "ops/cuda/primitives/clusters.h"
#include "ops/cuda/primitives/products.h"
#include "ops/cuda/primitives/sorting.h"

namespace attnpack::cuda {
namespace {

// The centres in that form. Each method is the work of a block.
struct Classifier {
  Points points;
  View metric;
  Clusters clusters;
  View origin, weights, thresholds;

  __device__ int64_t channels() const { return points.rows.columns; }
  __device__ int64_t centres(const Plane& plane) const {
    return plane.count(points) > 0 ? clusters.counts[plane.index()] : 0;
  }

  // An origin among the points keeps an offset that they share from cancelling in float32. The centre nearest to the
  // mean of the centres is one even when an outlier drags that mean away.
  __device__ void chooseOrigin(const Plane& plane) const {
    const int64_t count = centres(plane);
    if (count == 0) return;
    const Rows rows = plane.rows(clusters.centres);
    float* own = plane.at(origin);
    for (int64_t c = threadIdx.x; c < channels(); c += kByBlock) {
      float sum = 0;
      for (int64_t g = 0; g < count; ++g) sum += rows(g, c);
      own[c] = sum / count;
    }
    __syncthreads();
    Key nearest = keyOf(ascending(kInfinity), 0);
    for (int64_t g = warpIndex(); g < count; g += kByBlock / kWarp) {
      const float distance = warpSquaredNorm(rows.less(own), g, channels());
      if (distance < kInfinity) nearest = min(nearest, keyOf(ascending(distance), g));
    }
    nearest = blockReduce(nearest, Min{});
    for (int64_t c = threadIdx.x; c < channels(); c += kByBlock) own[c] = rows(indexOf(nearest), c);
  }

  __device__ void fit(const Plane& plane, int64_t tile) const {
    const Lines own = Lines::ofTile(tile, centres(plane));
    if (own.count == 0) return;
    const Rows centred = plane.rows(clusters.centres).less(plane.at(origin)), w = plane.rows(weights);
    for (int64_t c = 0; metric.present() && c < channels(); c += kTile) {
      multiplyTile(byRows(centred, own), byColumns(plane.rows(metric), Lines::from(c, channels())), channels())
          .writeTo(w);
    }
    __syncthreads();
    for (int64_t g = own.first + warpIndex(); g < own.first + own.count; g += kByBlock / kWarp) {
      const float dot = warpSum(channels(), [&](int64_t c) {
        if (!metric.present()) w[g].set(c, centred(g, c));
        return centred(g, c) * w(g, c);
      });
      if (laneIndex() == 0) plane.at(thresholds)[g] = dot / 2;
    }
  }

  // A point whose scores are all NaN gets label 0.
  __device__ void label(const Plane& plane, int64_t tile) const {
    const auto x = byRows(plane.rows(points).less(plane.at(origin)), Lines::ofTile(tile, plane.count(points)));
    if (x.lines.count == 0) return;
    const int64_t count = centres(plane);
    const float* threshold = plane.at(thresholds);
    float best[kOwn] = {-kInfinity, -kInfinity, -kInfinity, -kInfinity};
    uint32_t winners[kOwn] = {};
    Tile dots{x.lines, {}};
    for (int64_t first = 0; first < count; first += kTile) {
      dots = multiplyTile(x, byRows(plane.rows(weights), Lines::from(first, count)), channels());
      dots.forEachRow([&](int i, int64_t) {
        dots.forEachIn(i, [&](int j, int64_t g) {
          const float score = dots.own[i][j] - threshold[g];
          if (score > best[i]) best[i] = score, winners[i] = g;
        });
      });
    }
    dots.forEachRow([&](int i, int64_t rank) {
      const Key winner = warpReduce<kSide>(keyOf(descending(best[i]), winners[i]), Min{});
      if (threadColumn() == 0 && rank < plane.count(points)) plane.at<int64_t>(clusters.labels)[rank] = indexOf(winner);
    });
  }
};

}  // namespace

void CudaClusters::assignNearest(const Points& points, const View& metric, const Clusters& clusters) {
  Gpu gpu = newGpu();
  const View& centres = clusters.centres;
  const Classifier classifier{points,
                              metric,
                              clusters,
                              scratchFor(gpu, {centres, 1, centres.columns}),
                              scratchFor(gpu, centres),
                              scratchFor(gpu, {centres, 1, centres.rows})};
  forEachCell<kByBlock>(gpu, {centres, 1},
                        [=] __device__(Plane plane, int64_t, int64_t) { classifier.chooseOrigin(plane); });
  forEachCell<kByBlock>(gpu, tilesOf({centres, centres.rows}),
                        [=] __device__(Plane plane, int64_t tile, int64_t) { classifier.fit(plane, tile); });
  forEachCell<kByBlock>(gpu, tilesOf({centres, points.selection.capacity}),
                        [=] __device__(Plane plane, int64_t tile, int64_t) { classifier.label(plane, tile); });
}

}  // namespace attnpack::cuda
