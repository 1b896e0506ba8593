// Nearest-centre assignment as a matrix product.
//
// With x and c measured from any origin, (x − c)ᵀM(x − c) = xᵀMx − 2 (x·Mc − c·Mc / 2). So the nearest centre has the
// largest x·w − threshold, where w = Mc and threshold = c·w / 2.
#include <algorithm>

#include "ops/cpu/primitives/cluster_sums.h"
#include "ops/cpu/primitives/clusters.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int64_t kPointsPerTask = 16 * kTile;

// With more centres, a second pass over the points costs little beside the product, and a mean for each task much.
constexpr int64_t kMostCentresInOnePass = 128;

// One head's centres in that form. Rows are padded to whole vectors.
struct Classifier {
  int64_t count, channels;
  float *origin, *weights, *thresholds;

  void fit(const Rows& centres, const Rows* metric, Workspace& space) const {
    const int64_t width = padded(channels);
    float* centred = space.take(count * width);
    readRows(centres, centred, width);
    chooseOrigin(centred);
    for (int64_t g = 0; g < count; ++g) {
      for (int64_t c = 0; c < width; ++c) centred[g * width + c] -= origin[c];
    }
    if (metric) {
      const Matrix m = readRows(*metric, space.take(channels * width), width);
      multiply({Scalars::of({centred, width}), m, weights, width, count, channels, channels});
    } else {
      std::copy_n(centred, count * width, weights);
    }
    for (int64_t g = 0; g < count; ++g) {
      Vec dot{};
      for (int64_t c = g * width; c < (g + 1) * width; c += kLanes) dot += load(centred + c) * load(weights + c);
      thresholds[g] = sumOf(dot) / 2;
    }
  }

  // An origin among the points keeps an offset that they share from cancelling in float32. The centre nearest to the
  // mean of the centres is one even when an outlier drags that mean away.
  void chooseOrigin(const float* centres) const {
    const int64_t width = padded(channels);
    for (int64_t c = 0; c < width; c += kLanes) {
      Vec sum{};
      for (int64_t g = 0; g < count; ++g) sum += load(centres + g * width + c);
      store(origin + c, sum / float(count));
    }
    const float* nearest = centres;
    float least = kInfinity;
    for (int64_t g = 0; g < count; ++g) {
      const float distance = squaredDistance(centres + g * width, origin, width);
      if (distance < least) least = distance, nearest = centres + g * width;
    }
    std::copy_n(nearest, width, origin);
  }

  // A point whose scores are all NaN gets label 0.
  void label(const Rows& points, const Rows& upcoming, float* lines, float* scores, int64_t* labels) const {
    constexpr int kVectors = kTile / kLanes;
    Vec best[kVectors];
    Ints winners[kVectors] = {};
    std::fill_n(best, kVectors, splat(-kInfinity));
    readColumns(points, lines, 1, origin);
    for (int64_t first = 0; first < count; first += kTile) {
      const int64_t centres = std::min(kTile, count - first), width = padded(channels);
      const Scalars w = Scalars::of({weights + first * width, width});
      multiply({w, {lines, kTile}, scores, kTile, centres, channels, points.count}, first == 0 ? upcoming : Rows{});
      for (int64_t g = 0; g < centres; ++g) {
#pragma GCC unroll 16
        for (int v = 0; v < kVectors; ++v) {
          const Vec score = load(scores + g * kTile + v * kLanes) - thresholds[first + g];
          winners[v] = score > best[v] ? Ints{} + int32_t(first + g) : winners[v];
          best[v] = max(best[v], score);
        }
      }
    }
    int32_t narrow[kTile];
    std::memcpy(narrow, winners, sizeof narrow);
    std::copy_n(narrow, points.count, labels);
  }
};

bool hasPoints(const Points& points, int64_t batch) {
  return std::any_of(points.selection.counts, points.selection.counts + batch, [](int64_t count) { return count > 0; });
}

int64_t mostCentres(const Clusters& clusters) {
  return *std::max_element(clusters.counts, clusters.counts + clusters.centres.batch * clusters.centres.heads);
}

// Every head's classifier, and the tasks that label its points.
struct Assignment {
  Host host;
  const Points& points;
  const Clusters& clusters;

  const int64_t planes = clusters.centres.batch * clusters.centres.heads, width = padded(points.rows.columns);
  const int64_t parts = ceilDiv(points.selection.capacity, kPointsPerTask);  // Tasks for each plane
  const int64_t most = mostCentres(clusters), size = width + most * width + padded(most);
  float* const memory = host.array<float>(planes * size);

  Classifier classifier(int64_t plane) const {
    float* origin = memory + plane * size;
    return {clusters.counts[plane], points.rows.columns, origin, origin + width, origin + width + most * width};
  }

  void fit(const View& metric) const {
    const int64_t channels = points.rows.columns;
    host.forEach(planes, (kReadCost + channels) * most * width, [&](int64_t plane, Workspace& space) {
      const HeadPoints head = HeadPoints::of(points, plane);
      if (head.count() == 0) return;
      const Rows m = Rows::of(metric, head.entry, head.head, 0, channels);
      classifier(plane).fit(Rows::of(clusters.centres, head.entry, head.head, 0, clusters.counts[plane]),
                            metric.present() ? &m : nullptr, space);
    });
  }

  template <typename Task>
  void forEachTask(const Task& task) const {
    host.forEach(planes * parts, (kReadCost + most) * width * points.selection.capacity / parts, task);
  }

  // Also adds each tile to `sums`, unless that is null, while it is in the cache.
  void label(int64_t task, const ClusterSums* sums, Workspace& space) const {
    const HeadPoints head = HeadPoints::of(points, task / parts);
    const int64_t begin = task % parts * kPointsPerTask, end = std::min(begin + kPointsPerTask, head.count());
    float *lines = space.take(width * kTile), *scores = space.take(kTile * kTile), *buffer = space.take(kTile * width);
    for (int64_t first = begin; first < end; first += kTile) {
      const Rows rows = head.rows(first, std::min(kTile, end - first), 1, buffer);
      int64_t* labels = clusters.labels.at<int64_t>(head.entry, head.head, 0, first);
      classifier(task / parts).label(rows, head.upcoming(first + kTile, kTile), lines, scores, labels);
      if (sums) sums->add(rows, labels);
    }
  }
};

}  // namespace

void CpuClusters::assignNearest(const Points& points, const View& metric, const Clusters& clusters) {
  if (!hasPoints(points, clusters.centres.batch)) return;
  const Assignment assignment{newHost(), points, clusters};
  assignment.fit(metric);
  assignment.forEachTask([&](int64_t task, Workspace& space) { assignment.label(task, nullptr, space); });
}

void CpuClusters::assignAndAverage(const Points& points, const View& metric, const Clusters& clusters,
                                   const View& means) {
  if (!hasPoints(points, clusters.centres.batch)) return;
  const int64_t most = mostCentres(clusters);
  if (most > kMostCentresInOnePass) return ClusterPrimitives::assignAndAverage(points, metric, clusters, means);
  const Assignment assignment{newHost(), points, clusters};
  assignment.fit(metric);

  Host host = newHost();
  const int64_t width = assignment.width, parts = assignment.parts;
  float* partSizes = host.array<float>(assignment.planes * parts * most);
  float* partMeans = host.array<float>(assignment.planes * parts * most * width);
  assignment.forEachTask([&](int64_t task, Workspace& space) {
    const ClusterSums sums(most, width, space);
    assignment.label(task, &sums, space);
    for (int64_t g = 0, at = task * most; g < most; ++g, ++at) {
      if ((partSizes[at] = float(sums.sizes[g])) > 0) sums.writeMean(g, partMeans + at * width, width);
    }
  });

  // Parts merge in their order, so that the threads make no difference.
  host.forEach(assignment.planes, kReadCost * parts * most * width, [&](int64_t plane, Workspace&) {
    for (int64_t g = 0; g < clusters.counts[plane]; ++g) {
      float earlier = 0, *mean = means.at<float>(plane / means.heads, plane % means.heads, g);
      for (int64_t part = 0, at = plane * parts * most + g; part < parts; ++part, at += most) {
        if (partSizes[at] == 0) continue;
        for (int64_t c = 0; c < means.columns; c += kLanes) {
          mergeMean(mean + c, means.columns - c, earlier, load(partMeans + at * width + c), partSizes[at]);
        }
        earlier += partSizes[at];
      }
    }
  });
}

}  // namespace attnpack::cpu::ISA
