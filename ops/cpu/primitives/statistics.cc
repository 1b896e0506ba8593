// Summaries of points over the heads that share one output head.
#include <algorithm>

#include "ops/cpu/primitives/algebra.h"
#include "ops/cpu/primitives/points.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

int64_t pointCount(const Points& points, int64_t entry) {
  return points.selection.counts ? points.selection.counts[entry] : points.rows.rows;
}

// Calls visit(read) for tiles of every `step`-th point, in each head that shares the result's. read(view, buffer) gives
// the tile's rows of a view.
template <typename Visit>
void forEachTile(const Points& points, const ResultPlane& result, int64_t step, const Visit& visit) {
  const int64_t heads = std::max(points.rows.heads, result.heads), sharing = heads / result.heads;
  const int64_t total = ceilDiv(pointCount(points, result.entry), step);
  for (int64_t h = result.head * sharing; h < (result.head + 1) * sharing; ++h) {
    const ResultPlane plane{result.entry, h, heads};
    for (int64_t first = 0; first < total; first += kTile) {
      visit([&](const View& view, float* buffer) {
        const Points selected{view, points.selection};
        return HeadPoints{selected, plane.entry, plane.headOf(view)}.rows(first * step, std::min(kTile, total - first),
                                                                          step, buffer);
      });
    }
  }
}

// One vector of columns. Sums are of differences from the first row, so that a shared offset costs no precision.
struct ColumnTotals {
  Vec first, least, greatest, sum, squares;

  void add(const float* column, int64_t stride, int64_t rows, bool isFirst) {
    if (isFirst) first = least = greatest = load(column);
    Vec low = least, high = greatest, tileSum{}, tileSquares{};
    for (int64_t r = 0; r < rows; ++r) {
      __builtin_prefetch(column + (r + kTile) * stride, 0, 2);  // The next tile, if the rows are read in place
      const Vec x = load(column + r * stride), difference = x - first;
      low = min(low, x);
      high = max(high, x);
      tileSum += difference;
      tileSquares += difference * difference;
    }
    *this = {first, low, high, sum + tileSum, squares + tileSquares};
  }
};

}  // namespace

void CpuAlgebra::sumProducts(const Moment& moment, const View& result) {
  if (result.empty()) return;
  const Points& points = moment.points;
  const int64_t width = padded(result.columns);
  const double cost = double(std::min(moment.samples, points.rows.rows)) * result.rows * width;
  newHost().forEach(result.batch * result.heads, cost, [&](int64_t index, Workspace& space) {
    const ResultPlane plane = ResultPlane::of(result, index);
    const int64_t step = 1 + std::max<int64_t>(0, pointCount(points, plane.entry) - 1) / moment.samples;
    const float* origin = readOrigin(moment.origin, plane, space);
    float *left = space.take(kTile * padded(result.rows)), *right = space.take(kTile * width);
    float* sums = space.take(result.rows * width);
    std::fill_n(sums, result.rows * width, 0.f);
    forEachTile(points, plane, step, [&](const auto& read) {
      const Rows rows = read(points.rows, left);
      const Matrix x = wholeVectors(origin, rows, left);
      const Matrix y = moment.partners.present() ? wholeVectors(nullptr, read(moment.partners, right), right) : x;
      multiply({Scalars::transposeOf(x), y, sums, width, result.rows, rows.count, result.columns, true});
    });
    writeRows(sums, width, plane.rows(result));
  });
}

void CpuAlgebra::summarise(const Points& points, const Summary& summary) {
  const int64_t columns = points.rows.columns, vectors = vectorsFor(columns);
  const double cost = kReadCost * points.rows.rows * columns;
  newHost().forEach(summary.mean.batch * summary.mean.heads, cost, [&](int64_t index, Workspace& space) {
    const ResultPlane plane = ResultPlane::of(summary.mean, index);
    float* buffer = space.take(kTile * padded(columns));
    ColumnTotals* totals = space.take<ColumnTotals>(vectors);
    std::fill_n(totals, vectors, ColumnTotals{});
    int64_t count = 0;
    forEachTile(points, plane, 1, [&](const auto& read) {
      const Rows rows = read(points.rows, buffer);
      const Matrix x = wholeVectors(nullptr, rows, buffer);
      for (int64_t v = 0; v < vectors; ++v) totals[v].add(x.data + v * kLanes, x.stride, rows.count, count == 0);
      count += rows.count;
    });

    const float divisor = std::max<int64_t>(count, 1);
    Vec variance{};
    for (int64_t v = 0; v < vectors; ++v) {
      const auto write = [&](const View& view, Vec x) {
        store(view.at<float>(plane.entry, plane.head) + v * kLanes, x, columns - v * kLanes);
      };
      const Vec shift = totals[v].sum / divisor;
      write(summary.mean, totals[v].first + shift);
      write(summary.least, totals[v].least);
      write(summary.greatest, totals[v].greatest);
      variance += max(Vec{}, totals[v].squares / divisor - shift * shift);
    }
    *summary.variance.at<float>(plane.entry, plane.head) = sumOf(variance);
  });
}

void CpuAlgebra::largestNorms(const Points& points, const View& norms) {
  const double cost = kReadCost * points.rows.rows * points.rows.columns;
  newHost().forEach(norms.batch * norms.heads, cost, [&](int64_t index, Workspace& space) {
    const ResultPlane plane = ResultPlane::of(norms, index);
    float largest = 0, *buffer = space.take(kTile * padded(points.rows.columns));
    forEachTile(points, plane, 1,
                [&](const auto& read) { largest = std::max(largest, largestNorm(read(points.rows, buffer))); });
    *norms.at<float>(plane.entry, plane.head) = largest;
  });
}

}  // namespace attnpack::cpu::ISA
