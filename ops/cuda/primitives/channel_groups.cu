#include "ops/cuda/primitives/planes.h"
#include "ops/cuda/primitives/pruning.h"

namespace attnpack::cuda {

void CudaPruning::sortChannels(const Points& queries, const ChannelSorting& sorting, const View& orders) {
  Gpu gpu = newGpu();
  const View keys = scratchFor(gpu, orders);
  forEachCell(gpu, keys, [=] __device__(Plane plane, int64_t block, int64_t channel) {
    const Rows rows = plane.rows(queries);
    const int64_t first = block * sorting.block, count = min(sorting.block, plane.count(queries) - first);
    *plane.at(keys, block, channel) = sorting.keyOf([&](int64_t bit) {
      float sum = 0;
      for (int64_t r = 0; r < count; ++r) sum += sorting.sign(r, bit) * rows[first + r][channel];
      return sum;
    });
  });
  forEachCell(gpu, keys, [=] __device__(Plane plane, int64_t block, int64_t channel) {
    *plane.at<int64_t>(orders, block, sortedPlace(plane.at(keys, block), keys.columns, channel)) = channel;
  });
}

void CudaPruning::mergeChannels(const Points& from, int64_t firstRank, const ChannelGroups& groups, Merge merge,
                                const View& to) {
  forEachCell(newGpu(), to, [=] __device__(Plane plane, int64_t row, int64_t group) {
    const Row source = plane.rows(from)[firstRank + row];
    const Members members = groups.members(plane.entry, plane.head, group, merge);
    float sum = 0;
    for (int64_t m = 0; m < members.count; ++m) sum += source[members.channels[m]];
    *plane.at(to, row, group) = sum * members.weight;
  });
}

void CudaPruning::restoreOrder(const View& ranked, const Selection& tokens, bool keepsOthers, const View& to) {
  forEachCell(newGpu(), to, [=] __device__(Plane plane, int64_t rank, int64_t column) {
    const int64_t live = tokens.counts[plane.entry];
    if (live == 0) return;
    plane.rows(to, tokens)[rank].set(column, rank < live || keepsOthers ? *plane.at(ranked, rank, column) : 0);
  });
}

}  // namespace attnpack::cuda
