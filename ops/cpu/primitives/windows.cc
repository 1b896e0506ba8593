#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/algebra.h"

namespace attnpack::cpu::ISA {

void CpuAlgebra::assignWindows(const Selection& points, const Grid& grid, const Clusters& windows) {
  const View& labels = windows.labels;
  newHost().forEach(labels.batch * labels.heads, kExpCost * points.capacity, [&](int64_t index, Workspace&) {
    const ResultPlane plane = ResultPlane::of(labels, index);
    const int64_t count = points.counts[plane.entry];
    windows.counts[index] = count > 0 ? grid.down * grid.across : 0;
    if (count == 0) return;
    const int64_t width = grid.width ? std::min(grid.width, count) : int64_t(std::ceil(std::sqrt(count)));
    const int64_t height = ceilDiv(count, width);
    int64_t* label = labels.at<int64_t>(plane.entry, plane.head);
    for (int64_t rank = 0; rank < count; ++rank) {
      label[rank] = rank / width * grid.down / height * grid.across + rank % width * grid.across / width;
    }
  });
}

}  // namespace attnpack::cpu::ISA
