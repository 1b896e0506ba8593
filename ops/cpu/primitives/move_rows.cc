#include <algorithm>

#include "ops/cpu/primitives/tiles.h"
#include "ops/cpu/primitives/tokens.h"

namespace attnpack::cpu::ISA {
namespace {

// Calls move(source, target, rank, index, buffer) for each entry of `order`. The first two give a row of either view.
template <typename Move>
void forEachIndex(const Host& host, const View& from, const View& order, const View& to, const Move& move) {
  if (to.empty()) return;
  const int64_t tiles = ceilDiv(order.columns, kTile);
  host.forEach(to.batch * to.heads * tiles, 2 * kReadCost * kTile * to.columns, [&](int64_t task, Workspace& space) {
    const int64_t entry = task / tiles / to.heads, head = task / tiles % to.heads, first = task % tiles * kTile;
    const auto rowOf = [&](const View& view) {
      return [&view, entry, own = head / (to.heads / view.heads)](int64_t row) {
        return Rows::of(view, entry, own, row, 1);
      };
    };
    const int64_t* indices = order.at<int64_t>(entry, head / (to.heads / order.heads));
    float* buffer = space.take(padded(to.columns));
    for (int64_t rank = first; rank < std::min(first + kTile, order.columns); ++rank) {
      move(rowOf(from), rowOf(to), rank, indices[rank], buffer);
    }
  });
}

}  // namespace

void CpuTokens::gatherRows(const View& from, const View& order, const View& to) {
  forEachIndex(newHost(), from, order, to, [&](auto source, auto target, int64_t rank, int64_t index, float* buffer) {
    if (index < 0) std::fill_n(buffer, padded(to.columns), 0.f);
    if (index >= 0) readRows(source(index), buffer, 0);
    writeRows(buffer, 0, target(rank));
  });
}

void CpuTokens::scatterRows(const View& from, const View& order, const View& to) {
  forEachIndex(newHost(), from, order, to, [](auto source, auto target, int64_t rank, int64_t index, float* buffer) {
    if (index < 0) return;
    readRows(source(rank), buffer, 0);
    writeRows(buffer, 0, target(index));
  });
}

}  // namespace attnpack::cpu::ISA
