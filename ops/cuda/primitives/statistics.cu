// Summaries of points over the heads that share one output head. Long sums are cut into parts, which a second kernel
// adds in order.
#include "ops/cuda/primitives/algebra.h"
#include "ops/cuda/primitives/products.h"

namespace attnpack::cuda {
namespace {

constexpr int64_t kPointsAMomentPart = 256, kMostMomentTiles = 128;  // The second limits the scratch memory of a head.
constexpr int64_t kPointsASummaryPart = 64, kPointsANormPart = 32;

// The parts of a result's points: each head that shares it is cut into `perHead`.
struct Parts {
  int64_t sharing, perHead;

  Parts(const Points& points, const View& result, int64_t perHead)
      : sharing(std::max<int64_t>(points.rows.heads / result.heads, 1)), perHead(std::max<int64_t>(perHead, 1)) {}

  struct Part {
    Plane plane;
    int64_t first, end;
  };

  HOST_DEVICE int64_t count() const { return sharing * perHead; }
  __device__ Part of(const Plane& result, int64_t part, int64_t points) const {
    const int64_t span = ceilDiv(points, perHead), first = min(part % perHead * span, points);
    const Plane plane{result.entry, result.head * sharing + part / perHead, result.heads * sharing};
    return {plane, first, min(first + span, points)};
  }
};

__device__ Tile momentTile(const Moment& moment, const Parts& parts, const Plane& result, int64_t index, Lines rows,
                           Lines columns) {
  const int64_t count = result.count(moment.points), step = 1 + max(count - 1, int64_t{0}) / moment.samples;
  const Parts::Part part = parts.of(result, index, ceilDiv(count, step));
  const Rows x = part.plane.rows(moment.points).every(step).less(result.row(moment.origin));
  const Rows y = moment.partners.present() ? part.plane.rows(moment.partners, moment.points.selection).every(step) : x;
  const auto inPart = [&](const Rows& all) { return [=](int64_t i, int64_t c) { return all(part.first + i, c); }; };
  return multiplyTile(byColumns(inPart(x), rows), byColumns(inPart(y), columns), part.end - part.first);
}

// Of one column. Sums are of differences from the first point, so that a shared offset costs no precision.
struct Totals {
  float least = kInfinity, greatest = -kInfinity, sum = 0, squares = 0;

  __device__ void add(const Totals& other) {
    *this = {min(least, other.least), max(greatest, other.greatest), sum + other.sum, squares + other.squares};
  }
  __device__ Totals ofWarp() const {
    return {warpReduce(least, Min{}), warpReduce(greatest, Max{}), warpReduce(sum, Sum{}), warpReduce(squares, Sum{})};
  }
};

}  // namespace

void CudaAlgebra::sumProducts(const Moment& moment, const View& result) {
  if (result.empty()) return;
  Gpu gpu = newGpu();
  const Cells tiles = tilesOf(result);
  const int64_t wanted = ceilDiv(std::min(moment.samples, moment.points.rows.rows), kPointsAMomentPart);
  const Parts parts(moment.points, result, std::min(wanted, kMostMomentTiles / (tiles.rows * tiles.columns)));
  const int64_t count = parts.count();
  const View sums = count > 1 ? scratchFor(gpu, {result, count * result.rows, result.columns}) : result;

  const Cells work{result, count * tiles.rows, tiles.columns};
  forEachCell<kByBlock>(gpu, work, [=] __device__(Plane plane, int64_t down, int64_t across) {
    const int64_t part = down / tiles.rows;
    const Lines rows = Lines::ofTile(down % tiles.rows, result.rows), columns = Lines::ofTile(across, result.columns);
    momentTile(moment, parts, plane, part, rows, columns)
        .writeTo({plane.row(sums, part * result.rows), sums.rowStride});
  });
  if (count == 1) return;
  forEachCell(gpu, result, [=] __device__(Plane plane, int64_t row, int64_t column) {
    const Rows ofParts = plane.rows(sums);
    float sum = 0;
    for (int64_t part = 0; part < count; ++part) sum += ofParts(part * result.rows + row, column);
    plane.row(result, row).set(column, sum);
  });
}

void CudaAlgebra::summarise(const Points& points, const Summary& summary) {
  if (summary.variance.empty()) return;
  Gpu gpu = newGpu();
  const Parts parts(points, summary.mean, ceilDiv(points.rows.rows, kPointsASummaryPart));
  const int64_t columns = points.rows.columns;
  const Cells cells{summary.mean, parts.count(), columns};
  Totals* all = gpu.unzeroed<Totals>(cells.count());

  forEachCell(gpu, cells, [=] __device__(Plane plane, int64_t index, int64_t c) {
    const Parts::Part part = parts.of(plane, index, plane.count(points));
    const Rows rows = part.plane.rows(points), firstHead = parts.of(plane, 0, 0).plane.rows(points);
    Totals totals;
    for (int64_t i = part.first; i < part.end; ++i) {
      const float x = rows(i, c), difference = x - firstHead(0, c);
      totals.add({x, x, difference, difference * difference});
    }
    all[(plane.index() * columns + c) * parts.count() + index] = totals;
  });

  forEachCell<kByBlock>(gpu, summary.variance, [=] __device__(Plane plane, int64_t, int64_t) {
    const int64_t count = plane.count(points) * parts.sharing;
    float variance = 0;
    for (int64_t c = warpIndex(); c < columns; c += kByBlock / kWarp) {
      const Totals* ofParts = all + (plane.index() * columns + c) * parts.count();
      Totals totals;
      for (int64_t part = laneIndex(); part < parts.count(); part += kWarp) totals.add(ofParts[part]);
      totals = totals.ofWarp();
      if (laneIndex() > 0) continue;
      const float shift = totals.sum / count;
      plane.at(summary.mean)[c] = count > 0 ? parts.of(plane, 0, 0).plane.rows(points)(0, c) + shift : 0;
      plane.at(summary.least)[c] = count > 0 ? totals.least : 0;
      plane.at(summary.greatest)[c] = count > 0 ? totals.greatest : 0;
      variance += count > 0 ? max(totals.squares / count - shift * shift, 0.f) : 0;
    }
    variance = blockReduce(variance, Sum{});
    if (threadIdx.x == 0) *plane.at(summary.variance) = variance;
  });
}

void CudaAlgebra::largestNorms(const Points& points, const View& norms) {
  if (norms.empty()) return;
  combine(Elementwise::kAdd, 0, 0, norms, nullptr);
  const Parts parts(points, norms, ceilDiv(points.rows.rows, kPointsANormPart));
  forEachCell<kByWarp>(newGpu(), {norms, parts.count()}, [=] __device__(Plane plane, int64_t index, int64_t) {
    const Parts::Part part = parts.of(plane, index, plane.count(points));
    const Rows rows = part.plane.rows(points);
    float largest = 0;
    for (int64_t i = part.first; i < part.end; ++i) {
      largest = max(largest, warpSquaredNorm(rows, i, points.rows.columns));
    }
    // Floats that are not negative order as their bits do.
    if (laneIndex() == 0) atomicMax(plane.at<unsigned>(norms), __float_as_uint(sqrtf(largest)));
  });
}

}  // namespace attnpack::cuda
