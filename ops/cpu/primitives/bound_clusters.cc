// GroupSoftmax's `epsilon` step, as docs/operators.md gives it.
#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/clusters.h"
#include "ops/cpu/primitives/points.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int64_t kOutlier = -1;

class HeadClusters {
 public:
  HeadClusters(const HeadPoints& points, const Clusters& clusters, int64_t count, float delta, Workspace& space)
      : points_(points),
        centres_(clusters.centres),
        labels_(clusters.labels.at<int64_t>(points.entry, points.head)),
        count_(count),
        delta_(delta),
        width_(padded(points.channels())),
        groups_(space.take<Group>(count)),
        old_(space.take(count * width_)),
        row_(space.take(width_)) {
    std::fill_n(groups_, count, Group{});
    readRows(centreRows(0, count), old_, width_);
  }

  // Returns the new number of clusters: the merged ones, without gaps, and then one for each outlier.
  int64_t bound() {
    markOutliers();
    chooseDestinations();
    int64_t used = 0;
    for (int64_t g = 0; g < count_; ++g) {
      if (groups_[g].mergedSize > 0) writeMerged(g, used++);
    }
    for (int64_t rank = 0; rank < points_.count(); ++rank) {
      if (labels_[rank] != kOutlier) {
        labels_[rank] = groups_[groups_[labels_[rank]].destination].newLabel;
        continue;
      }
      readRows(points_.row(rank), row_, 0);
      writeRows(row_, 0, centreRows(used, 1));
      labels_[rank] = used++;
    }
    return used;
  }

 private:
  struct Group {
    int64_t size = 0, destination = 0;
    int64_t mergedSize = 0, newLabel = 0;  // Of the groups that have this one as their destination
    float radius = 0;
  };

  Rows centreRows(int64_t first, int64_t count) const {
    return Rows::of(centres_, points_.entry, points_.head, first, count);
  }
  const float* oldCentre(int64_t g) const { return old_ + g * width_; }
  float distance(const float* a, const float* b) const { return std::sqrt(squaredDistance(a, b, width_)); }

  void markOutliers() {
    for (int64_t rank = 0; rank < points_.count(); ++rank) {
      readRows(points_.row(rank), row_, 0);
      const float d = distance(row_, oldCentre(labels_[rank]));
      if (d > delta_) {
        labels_[rank] = kOutlier;
        continue;
      }
      Group& group = groups_[labels_[rank]];
      group.size += 1;
      group.radius = std::max(group.radius, d);
    }
  }

  bool canJoin(int64_t j, int64_t i) const {
    if (groups_[i].size == 0 || groups_[j].radius > delta_ / 2) return false;
    const float d = distance(oldCentre(i), oldCentre(j));
    return d + groups_[i].radius <= delta_ && d + groups_[j].radius <= delta_ / 2;
  }

  void chooseDestinations() {
    for (int64_t j = 0; j < count_; ++j) {
      if (groups_[j].size == 0) continue;
      int64_t i = 0;
      while (i < j && !canJoin(j, i)) ++i;
      groups_[j].destination = i;
      groups_[i].mergedSize += groups_[j].size;
    }
  }

  void writeMerged(int64_t destination, int64_t label) {
    groups_[destination].newLabel = label;
    const float* anchor = oldCentre(destination);
    std::fill_n(row_, width_, 0.f);
    for (int64_t j = destination; j < count_; ++j) {
      if (groups_[j].size == 0 || groups_[j].destination != destination) continue;
      const float share = float(groups_[j].size) / float(groups_[destination].mergedSize);
      for (int64_t c = 0; c < width_; ++c) row_[c] += share * (oldCentre(j)[c] - anchor[c]);
    }
    for (int64_t c = 0; c < width_; ++c) row_[c] += anchor[c];
    writeRows(row_, 0, centreRows(label, 1));
  }

  const HeadPoints points_;
  const View& centres_;
  int64_t* const labels_;
  const int64_t count_;
  const float delta_;
  const int64_t width_;
  Group* const groups_;
  float* const old_;  // The centres before merging
  float* const row_;
};

}  // namespace

void CpuClusters::boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) {
  Host host = newHost();
  const double cost = kReadCost * points.selection.capacity * points.rows.columns;
  host.forEach(norms.batch * norms.heads, cost, [&](int64_t plane, Workspace& space) {
    const HeadPoints head = HeadPoints::of(points, plane);
    const float delta = reach / *norms.at<float>(head.entry, head.head);
    clusters.counts[plane] = HeadClusters(head, clusters, clusters.counts[plane], delta, space).bound();
  });
}

}  // namespace attnpack::cpu::ISA
