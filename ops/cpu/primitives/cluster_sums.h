// Running sums for the means of one head's clusters.
#pragma once

#include <algorithm>

#include "ops/cpu/primitives/points.h"

namespace attnpack::cpu::ISA {

// Moves `to`, the mean of `earlier` points, so that it includes `added` more whose mean is `mean`.
inline void mergeMean(float* to, int64_t channels, float earlier, Vec mean, float added) {
  const Vec old = load(to, channels);
  store(to, earlier > 0 ? old + (mean - old) * (added / (earlier + added)) : mean, channels);
}

// Points are summed as differences from their cluster's first, so that a shared offset costs no precision and equal
// points have exactly their own mean.
struct ClusterSums {
  int64_t width;
  int64_t* sizes;
  float *anchors, *differences;

  ClusterSums(int64_t clusters, int64_t width, Workspace& space)
      : width(width),
        sizes(space.take<int64_t>(clusters)),
        anchors(space.take(clusters * width)),
        differences(space.take(clusters * width)) {
    std::fill_n(sizes, clusters, 0);
    std::fill_n(differences, clusters * width, 0.f);
  }

  void add(const Rows& points, const int64_t* labels) const {
    withFloats(points.type, points.data, [points, labels, *this](const auto* data) {
      for (int64_t r = 0; r < points.count; ++r) addPoint(data + r * points.stride, points.columns, labels[r]);
    });
  }

  void add(const HeadPoints& head, const int64_t* labels) const {
    const Rows all = Rows::of(head.points.rows, head.entry, head.head, 0, head.points.rows.rows);
    withFloats(all.type, all.data, [&, all, *this](const auto* data) {
      for (int64_t rank = 0, count = head.count(); rank < count; ++rank) {
        if (rank + kLookAhead < count) prefetch(all, head.position(rank + kLookAhead));
        addPoint(data + head.position(rank) * all.stride, all.columns, labels[rank]);
      }
    });
  }

  // Merges the cluster's mean into that of `earlier` other points.
  void writeMean(int64_t cluster, float* to, int64_t channels, float earlier = 0) const {
    const auto size = float(sizes[cluster]);
    for (int64_t c = 0, at = cluster * width; c < channels; c += kLanes, at += kLanes) {
      mergeMean(to + c, channels - c, earlier, load(anchors + at) + load(differences + at) / size, size);
    }
  }

 private:
  template <typename T>
  [[gnu::always_inline]] void addPoint(const T* point, int64_t channels, int64_t cluster) const {
    float *anchor = anchors + cluster * width, *sum = differences + cluster * width;
    if (sizes[cluster]++ == 0) {
      for (int64_t c = 0; c < channels; c += kLanes) store(anchor + c, load(point + c, channels - c));
      return;
    }
    for (int64_t c = 0; c < channels; c += kLanes) {
      store(sum + c, load(sum + c) + (load(point + c, channels - c) - load(anchor + c)));
    }
  }
};

}  // namespace attnpack::cpu::ISA
