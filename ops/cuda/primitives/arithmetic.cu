// Products and elementwise operations on tensors of any length.
#include "ops/cuda/primitives/algebra.h"
#include "ops/cuda/primitives/products.h"

namespace attnpack::cuda {
namespace {

// A warp takes this many elements of a plane, so that finding the plane costs little beside moving them.
constexpr int64_t kElementsAWarp = 8 * kWarp;

// One head of an operand, which broadcasts.
struct Elements {
  Rows rows;
  bool hasColumns;
  float number;

  __device__ Elements(const Operand& operand, const Plane& plane)
      : rows(plane.rows(operand.view)), hasColumns(operand.view.columns > 1), number(operand.number) {}

  __device__ float operator()(int64_t row, int64_t column) const {
    return rows.first.data ? rows[row][hasColumns ? column : 0] : number;
  }
};

__device__ float apply(Elementwise operation, float a, float b, bool onDiagonal) {
  switch (operation) {
    case Elementwise::kAdd:
      return a + b;
    case Elementwise::kSubtract:
      return a - b;
    case Elementwise::kMultiply:
      return a * b;
    case Elementwise::kDivide:
      return a / b;
    case Elementwise::kMax:
      return b > a ? b : a;
    case Elementwise::kMin:
      return b < a ? b : a;
    case Elementwise::kExpOfSum:
      return expf(a + b);
    case Elementwise::kDiagonal:
      break;
  }
  return onDiagonal ? a : b;
}

}  // namespace

void CudaAlgebra::matrixProduct(const MatrixProduct& p, const View& result) {
  forEachCell<kByBlock>(newGpu(), tilesOf(result), [=] __device__(Plane plane, int64_t down, int64_t across) {
    const auto a = byRows(plane.rows(p.a).less(plane.row(p.origin)), Lines::ofTile(down, result.rows));
    const Factor<Rows> b{plane.rows(p.b), Lines::ofTile(across, result.columns), p.transposed};
    multiplyTile(a, b, p.a.columns).writeTo(plane.rows(result));
  });
}

void CudaAlgebra::combine(Elementwise operation, const Operand& a, const Operand& b, const View& result,
                          const bool* skipped) {
  if (result.empty()) return;
  const int64_t count = result.rows * result.columns;
  const Cells parts{result, ceilDiv(count, kElementsAWarp)};
  forEachCell<kByWarp>(newGpu(), parts, [=] __device__(Plane plane, int64_t part, int64_t) {
    if (skipped && skipped[plane.entry]) return;
    const Elements x(a, plane), y(b, plane);
    const Rows to = plane.rows(result);
    const int64_t end = min((part + 1) * kElementsAWarp, count);
    for (int64_t i = part * kElementsAWarp + laneIndex(); i < end; i += kWarp) {
      const int64_t row = i / result.columns, column = i % result.columns;
      to[row].set(column, apply(operation, x(row, column), y(row, column), row == column));
    }
  });
}

}  // namespace attnpack::cuda
