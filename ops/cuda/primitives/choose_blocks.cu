// Lists the key blocks that each query block keeps.
#include "ops/cuda/primitives/block_logits.h"
#include "ops/cuda/primitives/blocks.h"
#include "ops/cuda/primitives/sorting.h"

namespace attnpack::cuda {
namespace {

__device__ float shareOf(const float* shares, int64_t m) { return shares[m] > kSmallestShare ? shares[m] : 0; }

// The largest share comes first, and the lower number wins a tie.
__device__ Key rankOf(const float* shares, int64_t m) { return keyOf(descending(shareOf(shares, m)), m); }

// The first rank that is neither among the `wanted` best nor needed to pass `mass`.
__device__ Key firstSkipped(const float* shares, const Key* ranked, int64_t count, int64_t wanted, float mass) {
  int64_t taken = 0;
  for (float total = 0; mass > 0 && total <= mass && taken < count;) total += shareOf(shares, indexOf(ranked[taken++]));
  taken = max(taken, wanted);
  return taken < count ? ranked[taken] : kLastKey;
}

}  // namespace

void CudaBlocks::chooseBlocks(const Attention& a, const View& shares, const BlockChoice& choice) {
  Gpu gpu = newGpu();
  const bool ranks = choice.keep > 0 || choice.mass > 0;
  const Cells rows{a.output.batch, a.lists.heads, a.lists.rows, 1};
  const KeyRows ranked(gpu, {rows.batch, rows.heads, rows.rows, ranks ? a.lists.capacity : 0});
  forEachCell(gpu, ranked.cells(), [=] __device__(Plane plane, int64_t n, int64_t m) {
    ranked.at(plane, n)[m] = m < candidatesOf(a, plane, n) ? rankOf(plane.at(shares, n), m) : kLastKey;
  });
  ranked.sort(gpu);

  forEachCell<kByWarp>(gpu, rows, [=] __device__(Plane plane, int64_t n, int64_t) {
    const BlockLists& lists = a.lists;
    if (n >= lists.queries.blocksOf(plane.entry)) return;
    const int64_t blocks = lists.keys.blocksOf(plane.entry), candidates = candidatesOf(a, plane, n);
    const auto wanted = static_cast<int64_t>(ceilf(choice.keep * float(blocks)));
    const float* own = ranks ? plane.at(shares, n) : nullptr;
    const Key cut = ranks ? firstSkipped(own, ranked.at(plane, n), candidates, wanted, choice.mass) : 0;
    const Pinned::Free free = choice.pinned.freeBlocks(lists.keys, plane.entry);
    const bool dense = n >= choice.pinned.freeBlocks(lists.queries, plane.entry).end;
    const auto keeps = [&](int64_t m) {
      if (m >= candidates) return isCausal(a) && m == n;
      if (dense || !free.has(m) || max(m - n, n - m) <= choice.reach) return true;
      return (ranks && rankOf(own, m) < cut) || (choice.given.present() && *plane.at<uint8_t>(choice.given, n, m));
    };

    const int64_t row = lists.rowOf(plane.entry, plane.head, n);
    int length = 0;
    for (int64_t first = 0; first < candidates + isCausal(a); first += kWarp) {
      const int64_t m = first + laneIndex();
      const unsigned kept = __ballot_sync(kAllLanes, keeps(m)), lane = 1u << laneIndex();
      if (kept & lane) lists.indices[row * lists.capacity + length + __popc(kept & (lane - 1))] = m;
      length += __popc(kept);
    }
    if (laneIndex() == 0) lists.lengths[row] = length;
  });
}

}  // namespace attnpack::cuda
