// Summaries of points over the heads that share one output head.
#include <algorithm>

#include "ops/cpu/kernels/algebra.h"
#include "ops/cpu/kernels/points.h"
#include "ops/cpu/kernels/product.h"

namespace attnpack::cpu::ISA {
namespace {

// Calls visit(rows) for tiles of every `step`-th point, in each head that shares `head` of `heads`.
template <typename Visit>
void forEachTile(const Points& points, int64_t entry, int64_t head, int64_t heads, int64_t step, float* buffer,
                 const Visit& visit) {
  const int64_t sharing = points.rows.heads / heads, total = ceilDiv(points.selection.counts[entry], step);
  for (int64_t h = head * sharing; h < (head + 1) * sharing; ++h) {
    for (int64_t first = 0; first < total; first += kTile) {
      visit(HeadPoints{points, entry, h}.rows(first * step, std::min(kTile, total - first), step, buffer));
    }
  }
}

}  // namespace

void CpuAlgebra::gramMatrix(const Points& points, int64_t samples, const View& gram) {
  Host host = newHost();
  const int64_t channels = points.rows.columns, width = padded(channels);
  host.forEach(gram.batch * gram.heads, double(samples) * channels * width, [&](int64_t plane, Workspace& space) {
    const int64_t entry = plane / gram.heads, head = plane % gram.heads;
    const int64_t step = std::max<int64_t>(1, ceilDiv(points.selection.counts[entry], samples));
    float *buffer = space.take(kTile * width), *sums = space.take(channels * width);
    std::fill_n(sums, channels * width, 0.f);
    forEachTile(points, entry, head, gram.heads, step, buffer, [&](const Rows& rows) {
      const Matrix x = asFloats(rows, rows.data == buffer || channels == width, buffer);
      multiply({Scalars::transposeOf(x), x, sums, width, channels, rows.count, channels, true});
    });
    writeRows(sums, width, Rows::of(gram, entry, head, 0, channels));
  });
}

void CpuAlgebra::largestNorms(const Points& points, const View& norms) {
  Host host = newHost();
  const double cost = kReadCost * points.selection.capacity * points.rows.columns;
  host.forEach(norms.batch * norms.heads, cost, [&](int64_t plane, Workspace& space) {
    const int64_t entry = plane / norms.heads, head = plane % norms.heads;
    float largest = 0;
    forEachTile(points, entry, head, norms.heads, 1, space.take(kTile * padded(points.rows.columns)),
                [&](const Rows& rows) { largest = std::max(largest, largestNorm(rows)); });
    *norms.at<float>(entry, head) = largest;
  });
}

}  // namespace attnpack::cpu::ISA
