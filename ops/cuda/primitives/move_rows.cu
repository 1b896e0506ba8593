#include "ops/cuda/elements.h"
#include "ops/cuda/for_each.h"
#include "ops/cuda/primitives/tokens.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

// A warp moves each row, so both sides are coalesced.
void moveRows(const Gpu& gpu, const View& from, const View& order, const View& to, bool gathers) {
  if (to.empty()) return;
  forEachByWarp(gpu, to.batch * to.heads * order.columns, [=] __device__(int64_t item) {
    const int64_t rank = item % order.columns, head = item / order.columns % to.heads;
    const int64_t entry = item / order.columns / to.heads;
    const int64_t index = *order.at<int64_t>(entry, sharedHead(order, head, to.heads), 0, rank);
    if (index < 0 && !gathers) return;
    const Row source = rowOf(from, entry, sharedHead(from, head, to.heads), gathers ? max(index, int64_t{0}) : rank);
    const Row target = rowOf(to, entry, head, gathers ? rank : index);
    for (int64_t column = laneIndex(); column < to.columns; column += kWarp) {
      target.set(column, index < 0 ? 0 : source[column]);
    }
  });
}

}  // namespace

void CudaTokens::gatherRows(const View& from, const View& order, const View& to) {
  moveRows(newGpu(), from, order, to, true);
}

void CudaTokens::scatterRows(const View& from, const View& order, const View& to) {
  moveRows(newGpu(), from, order, to, false);
}

}  // namespace attnpack::cuda
