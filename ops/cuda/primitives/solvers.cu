// Inverses and factors of small matrices, by fixed iterations of matrix products that portable bodies can follow.
#include "ops/cuda/primitives/algebra.h"
#include "ops/cuda/primitives/products.h"
#include "ops/cuda/primitives/sorting.h"

namespace attnpack::cuda {
namespace {

// One head's square matrix. The methods that reduce it are for a whole block.
struct Square {
  float* data;
  int64_t stride, size;

  __device__ Square(const View& view, const Plane& plane)
      : data(plane.at(view)), stride(view.rowStride), size(view.rows) {}

  __device__ float& operator()(int64_t row, int64_t column) const { return data[row * stride + column]; }

  // Calls visit(row, column) for this thread's share of the elements.
  template <typename Visit>
  __device__ void forEach(const Visit& visit) const {
    for (int64_t row = warpIndex(); row < size; row += kByBlock / kWarp) {
      for (int64_t column = laneIndex(); column < size; column += kWarp) visit(row, column);
    }
  }

  template <typename Term>
  __device__ float sumOf(const Term& term) const {
    float sum = 0;
    for (int64_t i = threadIdx.x; i < size; i += kByBlock) sum += term(i);
    return blockReduce(sum, Sum{});
  }
  __device__ float trace() const {
    return sumOf([&](int64_t i) { return (*this)(i, i); });
  }

  __device__ float largestAbsoluteSum(bool ofColumns) const {
    float largest = 0;
    for (int64_t i = threadIdx.x; i < size; i += kByBlock) {
      float sum = 0;
      for (int64_t j = 0; j < size; ++j) sum += fabsf(ofColumns ? (*this)(j, i) : (*this)(i, j));
      largest = max(largest, sum);
    }
    return blockReduce(largest, Max{});
  }
};

// factor · matrix + diagonal · I
struct Scaled {
  Square matrix;
  float factor = 1, diagonal = 0;

  __device__ float operator()(int64_t row, int64_t column) const {
    return factor * matrix(row, column) + (row == column ? diagonal : 0);
  }
};

// The tile of a plane that a block has in each stage of an iteration.
struct Share {
  Plane plane;
  int64_t down, across;

  __device__ bool isFirst() const { return down == 0 && across == 0; }
  __device__ Square operator()(const View& view) const { return {view, plane}; }

  __device__ void multiply(const Scaled& a, const Scaled& b, const Square& to) const {
    multiplyTile(byRows(a, Lines::ofTile(down, to.size)), byColumns(b, Lines::ofTile(across, to.size)), to.size)
        .forEach([&](int64_t row, int64_t column, float x) { to(row, column) = x; });
  }
};

template <typename Iteration>
struct Stages {
  Iteration iteration;
  int64_t first, end;

  __device__ void operator()(Plane plane, int64_t down, int64_t across) const {
    for (int64_t stage = first; stage < end; ++stage) {
      iteration.run(stage, Share{plane, down, across});
      __syncthreads();
    }
  }
};

// Each stage reads what the last one wrote. A matrix of one tile needs only one launch for all; a larger one is spread
// over blocks, and needs a launch for each.
template <typename Iteration>
void iterate(const Gpu& gpu, const View& matrix, int64_t stages, const Iteration& iteration) {
  const int64_t atOnce = matrix.rows <= kTile ? stages : 1;
  for (int64_t first = 0; first < stages; first += atOnce) {
    forEachCell<kByBlock>(gpu, tilesOf(matrix), Stages<Iteration>{iteration, first, first + atOnce});
  }
}

// A stage to start, and four for each step. Z moves between `inverse` and `spare`, and ends in `inverse`.
struct Inversion {
  static constexpr int kStagesAStep = 4;

  View matrix, inverse, spare, az, inner, outer;
  bool definite;
  int64_t steps;

  __device__ Square z(const Share& share, int64_t step) const {
    return (steps - step) % 2 ? share(spare) : share(inverse);
  }

  __device__ void run(int64_t stage, const Share& share) const {
    if (stage == 0) return start(share);
    const int64_t step = (stage - 1) / kStagesAStep, within = (stage - 1) % kStagesAStep;
    Scaled left{share(az)}, right{share(az), -1, 7};
    Square to = share(inner);
    if (within == 0) left = {share(matrix)}, right = {z(share, step)}, to = share(az);
    if (within == 2) right = {share(inner), -1, 15}, to = share(outer);
    if (within == 3) left = {z(share, step), 0.25f}, right = {share(outer), -1, 13}, to = z(share, step + 1);
    share.multiply(left, right, to);
  }

  __device__ void start(const Share& share) const {
    if (!share.isFirst()) return;
    const Square a = share(matrix), to = z(share, 0);
    const float norm = a.largestAbsoluteSum(false);
    const float divisor = definite ? norm : max(norm * a.largestAbsoluteSum(true), +kLeastNormProduct);
    to.forEach([&](int64_t i, int64_t j) { to(i, j) = (definite ? float(i == j) : a(j, i)) / divisor; });
  }
};

// For each factor: a stage that applies the metric, the squarings, and a stage that takes the factor out of `rest`.
struct Factorisation {
  static constexpr int kStagesAFactor = kSquarings + 2;
  static_assert(kSquarings % 2 == 0 && kSquarings % kSquaringsPerScaling == 0);

  View gram, metric, directions, loadings;
  View rest, unexplained, power, spare;

  __device__ void run(int64_t stage, const Share& share) const {
    const int64_t squarings = stage % kStagesAFactor - 1;
    if (squarings == kSquarings) return extract(stage / kStagesAFactor, share);
    const Square from = squarings % 2 ? share(spare) : share(power), to = squarings % 2 ? share(power) : share(spare);
    Scaled left{from, squarings % kSquaringsPerScaling == 0 ? 1 / from.trace() : 1}, right = left;
    if (squarings < 0)
      left = {share(rest)}, right = metric.present() ? Scaled{share(metric)} : Scaled{share(rest), 0, 1};
    share.multiply(left, right, to);
  }

  // In a high power of a matrix, every row is a multiple of the leading left eigenvector.
  __device__ static float* leadingRow(const Square& power) {
    const float scale = 1 / power.trace();
    Key best = kLastKey;
    for (int64_t i = threadIdx.x; i < power.size; i += kByBlock) {
      best = min(best, keyOf(descending(power(i, i) * scale), i));
    }
    float* row = &power(indexOf(blockReduce(best, Min{})), 0);
    for (int64_t c = threadIdx.x; c < power.size; c += kByBlock) row[c] *= scale;
    return row;
  }

  // A factor that is only rounding error leaves `rest` as it is, so all later ones are refused too.
  __device__ void extract(int64_t factor, const Share& share) const {
    if (!share.isFirst()) return;
    const Square c = share(rest), e = share(unexplained);
    float *a = leadingRow(share(power)), *image = share(spare).data;
    combineRows(a, c, c.size, c.size, image);
    const float energy = c.sumOf([&](int64_t i) { return a[i] * image[i]; });
    const float floor = kLeastEnergy * share(gram).trace();
    if (!(energy > floor * c.sumOf([&](int64_t i) { return a[i] * a[i]; }))) return;

    float *direction = share.plane.at(directions, factor), *loading = share.plane.at(loadings, factor);
    for (int64_t i = threadIdx.x; i < c.size; i += kByBlock) a[i] /= sqrtf(energy);
    combineRows(a, c, c.size, c.size, loading);
    combineRows(a, e, c.size, c.size, direction);
    c.forEach([&](int64_t i, int64_t j) {
      c(i, j) -= loading[i] * loading[j];
      e(i, j) -= loading[i] * direction[j];
    });
  }
};

}  // namespace

void CudaAlgebra::pseudoInverse(const View& matrix, bool definite, int64_t steps, const View& inverse) {
  Gpu gpu = newGpu();
  const auto square = [&] { return scratchFor(gpu, inverse); };
  const Inversion inversion{matrix, inverse, square(), square(), square(), square(), definite, steps};
  iterate(gpu, inverse, 1 + steps * Inversion::kStagesAStep, inversion);
}

void CudaAlgebra::factorise(const View& gram, const View& metric, const View& directions, const View& loadings) {
  Gpu gpu = newGpu();
  const auto square = [&] { return scratchFor(gpu, {directions, gram.rows, gram.rows}); };
  const Factorisation f{gram, metric, directions, loadings, square(), square(), square(), square()};
  combine(Elementwise::kAdd, gram, 0, f.rest, nullptr);
  combine(Elementwise::kDiagonal, 1, 0, f.unexplained, nullptr);
  iterate(gpu, f.rest, directions.rows * Factorisation::kStagesAFactor, f);
}

}  // namespace attnpack::cuda
