// Placing centres: at chosen points, or at the means of their clusters.
#include <algorithm>
#include <cmath>

#include "ops/cpu/kernels/points.h"

namespace attnpack::cpu::ISA {
namespace {

// With fewer heads than this, each head's clusters are shared out among several tasks.
constexpr int64_t kFewestTasks = 4;

// Sums for the clusters [begin, end) of one head. Points are summed as differences from their cluster's first, so
// that a shared offset costs no precision and equal points have exactly their own mean.
struct Sums {
  int64_t begin, end, width;
  int64_t* sizes;
  float *anchors, *differences;

  Sums(int64_t begin, int64_t end, int64_t width, Workspace& space)
      : begin(begin),
        end(end),
        width(width),
        sizes(space.take<int64_t>(end - begin)),
        anchors(space.take((end - begin) * width)),
        differences(space.take((end - begin) * width)) {
    std::fill_n(sizes, end - begin, 0);
    std::fill_n(differences, (end - begin) * width, 0.f);
  }

  void add(const HeadPoints& head, const int64_t* labels) const {
    const View& rows = head.points.rows;
    const int64_t count = head.count(), channels = rows.columns, stride = rows.rowStride;
    withFloats(rows.type, rows.at(head.entry, head.head), [&, *this](const auto* data) {
      for (int64_t rank = 0; rank < count; ++rank) {
        if (labels[rank] < begin || labels[rank] >= end) continue;
        const int64_t slot = labels[rank] - begin;
        const auto* point = data + head.position(rank) * stride;
        float *anchor = anchors + slot * width, *sum = differences + slot * width;
        if (sizes[slot]++ == 0) {
          readRows(head.row(rank), anchor, 0);
          continue;
        }
        for (int64_t c = 0; c < channels; c += kLanes) {
          store(sum + c, load(sum + c) + (load(point + c, channels - c) - load(anchor + c)));
        }
      }
    });
  }

  void writeMean(int64_t slot, float* to, int64_t channels) const {
    for (int64_t c = 0; c < channels; c += kLanes) {
      const int64_t at = slot * width + c;
      store(to + c, load(anchors + at) + load(differences + at) / float(sizes[slot]), channels - c);
    }
  }
};

}  // namespace

void seedCentres(Host host, const Points& points, int64_t count, const Clusters& clusters) {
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

void segmentMeans(Host host, const Points& points, const Clusters& clusters, const View& means, const View& logSizes) {
  // Each cluster is summed in order by one task, so the result does not depend on `parts`.
  const int64_t planes = means.batch * means.heads, parts = ceilDiv(kFewestTasks, planes);
  const double cost = kReadCost * points.selection.capacity * means.columns / parts;
  host.forEach(planes * parts, cost, [&](int64_t task, Workspace& space) {
    const HeadPoints head = HeadPoints::of(points, task / parts);
    const int64_t count = clusters.counts[task / parts], part = task % parts;
    const Sums sums(count * part / parts, count * (part + 1) / parts, padded(means.columns), space);
    sums.add(head, clusters.labels.at<int64_t>(head.entry, head.head));
    for (int64_t g = sums.begin; g < sums.end; ++g) {
      const int64_t slot = g - sums.begin, size = sums.sizes[slot];
      if (size > 0) sums.writeMean(slot, means.at<float>(head.entry, head.head, g), means.columns);
      if (logSizes.present()) *logSizes.at<float>(head.entry, head.head, 0, g) = std::log(float(size));
    }
  });
}

}  // namespace attnpack::cpu::ISA
