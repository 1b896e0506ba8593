#include "ops/cuda/primitives/algebra.h"
#include "ops/cuda/primitives/planes.h"

namespace attnpack::cuda {

void CudaAlgebra::assignWindows(const Selection& points, const Grid& grid, const Clusters& windows) {
  const Cells ranks{windows.labels, std::max<int64_t>(points.capacity, 1)};
  forEachCell(newGpu(), ranks, [=] __device__(Plane plane, int64_t rank, int64_t) {
    const int64_t count = points.counts[plane.entry];
    if (rank == 0) windows.counts[plane.index()] = count > 0 ? grid.down * grid.across : 0;
    if (rank >= count) return;
    const int64_t width = grid.width ? min(grid.width, count) : int64_t(ceil(sqrt(double(count))));
    const int64_t y = rank / width, x = rank % width, height = ceilDiv(count, width);
    plane.at<int64_t>(windows.labels)[rank] = y * grid.down / height * grid.across + x * grid.across / width;
  });
}

}  // namespace attnpack::cuda
