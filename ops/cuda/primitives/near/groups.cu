// Takes each block's near keys out of their groups, so that no key is counted twice.
//
// The table of values starts with the means of the whole groups. After them, each block has a few slots for the groups
// that it changes. With 6 groups, and a block whose near keys have the labels 4 1 4:
//
//   group       0   1        2   3   4        5
//   its value   0   slot 1   2   3   slot 0   5      a group takes the slot of its first near key
//
// If a block has no fewer near keys than there are groups, group g takes slot g instead. Either way the heads that
// share keys share the result, since a group that a probe opens is left out as a whole.
#include "ops/cuda/primitives/near/lists.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda::near_field {
namespace {

// A block's near keys in ascending order, each once: the sinks, the window and the dense keys.
class NearRanks {
 public:
  __device__ NearRanks(const NearKeys& keys, int64_t live)
      : sinks_(min(keys.sinkEnd, keys.denseFirst)),
        windowFirst_(max(keys.windowFirst, sinks_)),
        inWindow_(max(min(keys.windowEnd, keys.denseFirst) - windowFirst_, int64_t{0})),
        denseFirst_(keys.denseFirst),
        count_(sinks_ + inWindow_ + live - denseFirst_) {}

  __device__ int64_t count() const { return count_; }

  __device__ int64_t operator[](int64_t index) const {
    if (index < sinks_) return index;
    const int64_t later = index - sinks_;
    return later < inWindow_ ? windowFirst_ + later : denseFirst_ + later - inWindow_;
  }

 private:
  int64_t sinks_, windowFirst_, inWindow_, denseFirst_, count_;
};

int64_t mostNearKeys(const NearField& near) {
  if (near.dense > 0) return near.keys.capacity;
  return near.sink + (near.window > 0 || near.causal ? near.queries.size + 2 * near.window : 0);
}

// A warp makes the landmark of one block and group.
struct Remainder {
  NearField near;
  View v, means;
  const int* sizes;  // [batch, key heads, groups]
  int64_t slots;
  BlockLandmarks result;

  __device__ void operator()(Plane plane, int64_t block, int64_t group) const {
    if (block >= near.queries.blocksOf(plane.entry)) return;
    const int64_t groups = means.rows;
    const int size = sizes[plane.index() * groups + group];
    const float* mean = plane.at(means, group);
    if (block == 0 && size > 0) {
      for (int64_t c = laneIndex(); c < v.columns; c += kWarp) plane.at(result.values, group)[c] = mean[c];
    }

    const NearRanks ranks(near.nearKeys(plane.entry, block), near.keys.counts[plane.entry]);
    int left = size;
    int64_t slot = group;
    forEachTaken(plane, ranks, group, [&](int64_t index) {
      if (left == size && slots < groups) slot = index;
      --left;
    });
    const int64_t row = left == size ? group : groups + block * slots + slot;
    if (laneIndex() == 0) result.ofBlocks.of(plane, block)[group] = {int(group), int(row), logf(float(left))};
    if (left == size || left == 0) return;

    const Rows values = plane.rows(v, near.keys);
    for (int64_t first = 0; first < v.columns; first += kWarp) {
      const int64_t c = min(first + laneIndex(), v.columns - 1);  // Spare lanes must still vote.
      float excess = 0;
      forEachTaken(plane, ranks, group, [&](int64_t index) { excess += values(ranks[index], c) - mean[c]; });
      if (c == first + laneIndex()) plane.at(result.values, row)[c] = mean[c] - excess / float(left);
    }
  }

  // All lanes call visit(index) for each near key of the group, in order.
  template <typename Visit>
  __device__ void forEachTaken(const Plane& plane, const NearRanks& ranks, int64_t group, const Visit& visit) const {
    const int64_t* labels = plane.at<int64_t>(near.labels);
    for (int64_t first = 0; first < ranks.count(); first += kWarp) {
      const int64_t own = first + laneIndex();
      unsigned hits = __ballot_sync(kAllLanes, own < ranks.count() && labels[ranks[own]] == group);
      for (; hits; hits &= hits - 1) visit(first + __ffs(hits) - 1);
    }
  }
};

// The landmarks have only the logarithms, from which a large size cannot be recovered exactly.
const int* countMembers(Gpu& gpu, const NearField& near, const View& means) {
  int* sizes = gpu.zeroed<int>(Cells(means, means.rows).count());
  forEachCell(gpu, {means, 1, near.keys.capacity}, [=] __device__(Plane plane, int64_t, int64_t rank) {
    if (rank >= near.keys.counts[plane.entry]) return;
    atomicAdd(sizes + plane.index() * means.rows + plane.at<int64_t>(near.labels)[rank], 1);
  });
  return sizes;
}

}  // namespace

BlockLandmarks remaindersOfGroups(Gpu& gpu, const Attention& a, const NearField& near) {
  const View& means = a.landmarks.values;
  const Cells cells{means, mostBlocks(a, near), means.rows};
  const int64_t slots = std::min(means.rows, mostNearKeys(near));
  const int64_t rows = means.rows + cells.rows * slots;
  if (rows > std::numeric_limits<int>::max()) {
    throw std::length_error("on CUDA, a near field needs fewer groups or a smaller window at this length");
  }
  const BlockLandmarks result{a.landmarks.keys, zerosFor(gpu, {means, rows, means.columns}),
                              PerBlock<Landmark>::zeroed(gpu, cells)};
  forEachCell<kByWarp>(gpu, cells, Remainder{near, a.v, means, countMembers(gpu, near, means), slots, result});
  return result;
}

}  // namespace attnpack::cuda::near_field
