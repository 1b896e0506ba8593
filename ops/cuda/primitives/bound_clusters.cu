// GroupSoftmax's `epsilon` step, as docs/operators/group-softmax.md gives it. The atomics are on integers, so their
// order does not matter.
#include "ops/cuda/primitives/clusters.h"
#include "ops/cuda/primitives/products.h"

namespace attnpack::cuda {
namespace {

constexpr int64_t kOutlier = -1;

struct Group {
  unsigned long long size, mergedSize;  // The second is of the groups that have this one as their destination.
  unsigned radiusBits;                  // Floats that are not negative order as their bits do.
  int destination, newLabel;

  __device__ float radius() const { return __uint_as_float(radiusBits); }
};

// The steps, in order.
struct Bounding {
  Points points;
  float reach;
  View norms;
  Clusters clusters;
  View merged;  // The new centre of each destination. It has a row for each old group.
  Group* allGroups;
  int64_t* mergedCounts;  // [batch, heads]

  __device__ float delta(const Plane& plane) const { return reach / *plane.at(norms); }
  __device__ Group* groupsOf(const Plane& plane) const { return allGroups + plane.index() * merged.rows; }
  __device__ int64_t* labelsOf(const Plane& plane) const { return plane.at<int64_t>(clusters.labels); }

  // By a warp
  __device__ void measure(const Plane& plane, int64_t rank) const {
    if (rank >= plane.count(points)) return;
    const int64_t label = labelsOf(plane)[rank];
    const Rows gaps = plane.rows(points).less(plane.row(clusters.centres, label));
    const float distance = sqrtf(warpSquaredNorm(gaps, rank, merged.columns));
    if (laneIndex() > 0) return;
    if (distance > delta(plane)) {
      labelsOf(plane)[rank] = kOutlier;
      return;
    }
    Group& group = groupsOf(plane)[label];
    atomicAdd(&group.size, 1ull);
    if (distance > 0) atomicMax(&group.radiusBits, __float_as_uint(distance));
  }

  __device__ bool canJoin(const Plane& plane, int j, int i) const {
    const Group* groups = groupsOf(plane);
    const float limit = delta(plane);
    if (groups[i].size == 0 || groups[j].radius() > limit / 2) return false;
    const Rows gaps = plane.rows(clusters.centres).less(plane.row(clusters.centres, j));
    float squares = 0;
    for (int64_t c = 0; c < merged.columns; ++c) squares += gaps(i, c) * gaps(i, c);
    return sqrtf(squares) + groups[i].radius() <= limit && sqrtf(squares) + groups[j].radius() <= limit / 2;
  }

  // By a warp
  __device__ void chooseDestination(const Plane& plane, int j) const {
    Group* groups = groupsOf(plane);
    if (groups[j].size == 0) return;
    int i = laneIndex();
    while (i < j && !canJoin(plane, j, i)) i += kWarp;
    i = warpReduce(min(i, j), Min{});
    if (laneIndex() > 0) return;
    groups[j].destination = i;
    atomicAdd(&groups[i].mergedSize, groups[j].size);
  }

  __device__ void merge(const Plane& plane, int64_t destination, int64_t c) const {
    const Group* groups = groupsOf(plane);
    if (groups[destination].mergedSize == 0) return;
    const Rows old = plane.rows(clusters.centres);
    float shift = 0;
    for (int64_t j = destination; j < merged.rows; ++j) {
      if (groups[j].size == 0 || groups[j].destination != destination) continue;
      shift += float(groups[j].size) / float(groups[destination].mergedSize) * (old(j, c) - old(destination, c));
    }
    *plane.at(merged, destination, c) = old(destination, c) + shift;
  }

  // By a block. The merged groups come first, without gaps, and then one for each outlier.
  __device__ void relabel(const Plane& plane) const {
    Group* groups = groupsOf(plane);
    int64_t* labels = labelsOf(plane);
    const auto hasMembers = [&](int64_t g) { return groups[g].mergedSize > 0; };
    const int64_t kept =
        blockEnumerate(merged.rows, hasMembers, [&](int64_t g, bool, int64_t place) { groups[g].newLabel = place; });
    __syncthreads();
    const auto isOutlier = [&](int64_t rank) { return labels[rank] == kOutlier; };
    const int64_t outliers = blockEnumerate(plane.count(points), isOutlier, [&](int64_t rank, bool is, int64_t place) {
      labels[rank] = is ? kept + place : groups[groups[labels[rank]].destination].newLabel;
    });
    if (threadIdx.x > 0) return;
    mergedCounts[plane.index()] = kept;
    clusters.counts[plane.index()] = kept + outliers;
  }

  // Calls visit(i, chosen(i), how many before i are chosen) for each i below `count`, and returns the total.
  template <typename Chosen, typename Visit>
  __device__ static int64_t blockEnumerate(int64_t count, const Chosen& chosen, const Visit& visit) {
    int64_t total = 0;
    for (int64_t first = 0; first < count; first += kByBlock) {
      const int64_t i = first + threadIdx.x;
      const bool is = i < count && chosen(i);
      const Scan<int> scan = blockScan<int>(is);
      if (i < count) visit(i, is, total + scan.before);
      total += scan.total;
    }
    return total;
  }

  // `row` counts the old groups, and then the points.
  __device__ void writeCentre(const Plane& plane, int64_t row, int64_t c) const {
    const int64_t rank = row - merged.rows;
    if (rank < 0) {
      const Group& group = groupsOf(plane)[row];
      if (group.mergedSize > 0) *plane.at(clusters.centres, group.newLabel, c) = *plane.at(merged, row, c);
    } else if (rank < plane.count(points) && labelsOf(plane)[rank] >= mergedCounts[plane.index()]) {
      *plane.at(clusters.centres, labelsOf(plane)[rank], c) = plane.rows(points)(rank, c);
    }
  }
};

}  // namespace

void CudaClusters::boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) {
  Gpu gpu = newGpu();
  const View& centres = clusters.centres;
  const Cells groups{centres, centres.rows - points.selection.capacity};
  const Bounding b{points,
                   reach,
                   norms,
                   clusters,
                   scratchFor(gpu, {centres, groups.rows, centres.columns}),
                   gpu.zeroed<Group>(groups.count()),
                   gpu.unzeroed<int64_t>(centres.batch * centres.heads)};
  forEachCell<kByWarp>(gpu, {centres, points.selection.capacity},
                       [=] __device__(Plane plane, int64_t rank, int64_t) { b.measure(plane, rank); });
  forEachCell<kByWarp>(gpu, groups, [=] __device__(Plane plane, int64_t g, int64_t) { b.chooseDestination(plane, g); });
  forEachCell(gpu, b.merged, [=] __device__(Plane plane, int64_t g, int64_t c) { b.merge(plane, g, c); });
  forEachCell<kByBlock>(gpu, {centres, 1}, [=] __device__(Plane plane, int64_t, int64_t) { b.relabel(plane); });
  forEachCell(gpu, centres, [=] __device__(Plane plane, int64_t row, int64_t c) { b.writeCentre(plane, row, c); });
}

}  // namespace attnpack::cuda
