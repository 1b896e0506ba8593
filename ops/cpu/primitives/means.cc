// Placing centres: at chosen points, or at the means of their clusters.
#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/cluster_sums.h"
#include "ops/cpu/primitives/clusters.h"

namespace attnpack::cpu::ISA {

void CpuClusters::seedCentres(const Points& points, int64_t count, const Clusters& clusters) {
  Host host = newHost();
  const View& centres = clusters.centres;
  host.forEach(centres.batch * centres.heads, kReadCost * count * centres.columns,
               [&](int64_t plane, Workspace& space) {
                 const HeadPoints head = HeadPoints::of(points, plane);
                 clusters.counts[plane] = head.count() > 0 ? count : 0;
                 float* row = space.take(padded(centres.columns));
                 for (int64_t g = 0; g < clusters.counts[plane]; ++g) {
                   readRows(head.row((2 * g + 1) * head.count() / (2 * count)), row, 0);
                   writeRows(row, 0, Rows::of(centres, head.entry, head.head, g, 1));
                 }
               });
}

void CpuClusters::segmentMeans(const Points& points, const Clusters& clusters, const View& means,
                               const View& logSizes) {
  Host host = newHost();
  const double cost = kReadCost * points.selection.capacity * means.columns;
  host.forEach(means.batch * means.heads, cost, [&](int64_t plane, Workspace& space) {
    const HeadPoints head = HeadPoints::of(points, plane);
    const ClusterSums sums(clusters.counts[plane], padded(means.columns), space);
    sums.add(head, clusters.labels.at<int64_t>(head.entry, head.head));
    for (int64_t g = 0; g < clusters.counts[plane]; ++g) {
      if (sums.sizes[g] > 0) sums.writeMean(g, means.at<float>(head.entry, head.head, g), means.columns);
      if (logSizes.present()) *logSizes.at<float>(head.entry, head.head, 0, g) = std::log(float(sums.sizes[g]));
    }
  });
}

void CpuClusters::updateMeans(const Points& points, const Clusters& clusters, const View& sizes, const View& means) {
  const double cost = kReadCost * points.selection.capacity * means.columns;
  newHost().forEach(means.batch * means.heads, cost, [&](int64_t plane, Workspace& space) {
    const HeadPoints head = HeadPoints::of(points, plane);
    if (head.count() == 0) return;
    const ClusterSums sums(clusters.counts[plane], padded(means.columns), space);
    sums.add(head, clusters.labels.at<int64_t>(head.entry, head.head));
    const float* earlier = sizes.at<float>(head.entry, head.head);
    for (int64_t g = 0; g < clusters.counts[plane]; ++g) {
      if (sums.sizes[g] > 0) sums.writeMean(g, means.at<float>(head.entry, head.head, g), means.columns, earlier[g]);
    }
  });
}

void CpuClusters::updateSizes(const Points& points, const Clusters& clusters, const View& sizes, const View& logSizes) {
  const double cost = kReadCost * points.selection.capacity + kExpCost * sizes.columns;
  newHost().forEach(sizes.batch * sizes.heads, cost, [&](int64_t plane, Workspace& space) {
    const HeadPoints head = HeadPoints::of(points, plane);
    const int64_t* labels = clusters.labels.at<int64_t>(head.entry, head.head);
    // Counted apart, as a float32 size of 2²⁴ no longer grows by ones.
    int64_t* added = space.take<int64_t>(sizes.columns);
    std::fill_n(added, sizes.columns, 0);
    for (int64_t rank = 0; rank < head.count(); ++rank) ++added[labels[rank]];
    float *totals = sizes.at<float>(head.entry, head.head), *logs = logSizes.at<float>(head.entry, head.head);
    for (int64_t g = 0; g < sizes.columns; ++g) logs[g] = std::log(totals[g] += float(added[g]));
  });
}

}  // namespace attnpack::cpu::ISA
