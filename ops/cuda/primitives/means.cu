// Placing centres: at chosen points, or at the means of their clusters. Sorting the points by label makes each cluster
// a run, which is summed in a fixed order whatever the number of clusters.
#include "ops/cuda/primitives/clusters.h"
#include "ops/cuda/primitives/sorting.h"

namespace attnpack::cuda {
namespace {

// Aligned chunks of this many sorted points are summed first, so that a large cluster is the work of many threads.
constexpr int kChunk = 32;

KeyRows sortByLabel(Gpu& gpu, const Selection& selection, const View& labels) {
  const KeyRows sorted(gpu, {labels, 1, selection.capacity});
  forEachCell(gpu, sorted.cells(), [=] __device__(Plane plane, int64_t, int64_t rank) {
    const bool live = rank < selection.counts[plane.entry];
    sorted.at(plane)[rank] = live ? keyOf(plane.at<int64_t>(labels)[rank], rank) : kLastKey;
  });
  sorted.sort(gpu);
  return sorted;
}

// The run of one cluster.
struct Members {
  const Key* keys;
  int first, end;

  __device__ Members(const KeyRows& sorted, const Plane& plane, uint32_t label)
      : keys(sorted.at(plane)),
        first(countBelow(keys, sorted.length(), keyOf(label, 0))),
        end(countBelow(keys, sorted.length(), keyOf(label + 1, 0))) {}

  __device__ int size() const { return end - first; }

  // Points are summed as differences from their cluster's first, so that a shared offset costs no precision and equal
  // points have exactly their own mean.
  __device__ float anchor(const Rows& points, int64_t c) const { return points(indexOf(keys[first]), c); }
  __device__ float sum(const Rows& points, int64_t c, int from, int to) const {
    const float origin = anchor(points, c);
    float total = 0;
    for (int i = from; i < to; ++i) total += points(indexOf(keys[i]), c) - origin;
    return total;
  }

  __device__ float mean(const Rows& points, const Rows& chunks, int64_t c) const {
    const int head = min(int(ceilDiv(first, kChunk)) * kChunk, end), tail = max(end / kChunk * kChunk, head);
    float total = sum(points, c, first, head);
    for (int chunk = head / kChunk; chunk < tail / kChunk; ++chunk) total += chunks(chunk, c);
    return anchor(points, c) + (total + sum(points, c, tail, end)) / size();
  }
};

// Merges each cluster's mean into that of `earlier` other points. That and `logSizes` may be absent.
void writeMeans(Gpu& gpu, const Points& points, const Clusters& clusters, const View& earlier, const View& means,
                const View& logSizes) {
  const KeyRows sorted = sortByLabel(gpu, points.selection, clusters.labels);
  const View chunks = scratchFor(gpu, {means, points.selection.capacity / kChunk, means.columns});
  forEachCell(gpu, chunks, [=] __device__(Plane plane, int64_t chunk, int64_t c) {
    const int from = chunk * kChunk, to = from + kChunk;
    const Key* keys = sorted.at(plane);
    if (to > plane.count(points) || majorOf(keys[from]) != majorOf(keys[to - 1])) return;
    *plane.at(chunks, chunk, c) = Members(sorted, plane, majorOf(keys[from])).sum(plane.rows(points), c, from, to);
  });

  const Cells cells{means, means.rows, std::max<int64_t>(means.columns, 1)};
  forEachCell(gpu, cells, [=] __device__(Plane plane, int64_t g, int64_t c) {
    if (g >= clusters.counts[plane.index()]) return;
    const Members members(sorted, plane, g);
    const float size = members.size(), before = earlier.present() ? plane.at(earlier)[g] : 0;
    if (c == 0 && logSizes.present()) plane.at(logSizes)[g] = logf(size);
    if (size == 0 || c >= means.columns) return;
    const float mean = members.mean(plane.rows(points), plane.rows(chunks), c);
    float& to = *plane.at(means, g, c);
    to = before > 0 ? to + (mean - to) * (size / (before + size)) : mean;
  });
}

}  // namespace

void CudaClusters::seedCentres(const Points& points, int64_t count, const Clusters& clusters) {
  const View& centres = clusters.centres;
  const Cells cells{centres, count, std::max<int64_t>(centres.columns, 1)};
  forEachCell(newGpu(), cells, [=] __device__(Plane plane, int64_t g, int64_t c) {
    const int64_t live = plane.count(points);
    if (g == 0 && c == 0) clusters.counts[plane.index()] = live > 0 ? count : 0;
    if (live == 0 || c >= centres.columns) return;
    *plane.at(centres, g, c) = plane.rows(points)((2 * g + 1) * live / (2 * count), c);
  });
}

void CudaClusters::segmentMeans(const Points& points, const Clusters& clusters, const View& means,
                                const View& logSizes) {
  Gpu gpu = newGpu();
  writeMeans(gpu, points, clusters, {}, means, logSizes);
}

void CudaClusters::updateMeans(const Points& points, const Clusters& clusters, const View& sizes, const View& means) {
  Gpu gpu = newGpu();
  writeMeans(gpu, points, clusters, sizes, means, {});
}

void CudaClusters::updateSizes(const Points& points, const Clusters& clusters, const View& sizes,
                               const View& logSizes) {
  Gpu gpu = newGpu();
  const KeyRows sorted = sortByLabel(gpu, points.selection, clusters.labels);
  forEachCell(gpu, sizes, [=] __device__(Plane plane, int64_t, int64_t g) {
    plane.at(logSizes)[g] = logf(plane.at(sizes)[g] += Members(sorted, plane, g).size());
  });
}

}  // namespace attnpack::cuda
