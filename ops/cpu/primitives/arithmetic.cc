// Products and elementwise operations on tensors of any length.
#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/algebra.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int64_t kRowsPerTask = 8 * kTile;

// Calls task(plane, begin, end, space) for ranges of rows of `result`.
template <typename Task>
void forEachRowRange(const Host& host, const View& result, double rowCost, const Task& task) {
  if (result.empty()) return;
  const int64_t parts = ceilDiv(result.rows, kRowsPerTask);
  host.forEach(
      result.batch * result.heads * parts, rowCost * result.rows / parts, [&](int64_t index, Workspace& space) {
        const int64_t begin = index % parts * kRowsPerTask;
        task(ResultPlane::of(result, index / parts), begin, std::min(begin + kRowsPerTask, result.rows), space);
      });
}

Matrix readTransposed(const Rows& rows, float* to) {
  const int64_t stride = padded(rows.count);
  const auto* from = static_cast<const float*>(rows.data);
  for (int64_t c = 0; c < rows.columns; ++c) {
    for (int64_t r = 0; r < stride; ++r) to[c * stride + r] = r < rows.count ? from[r * rows.stride + c] : 0;
  }
  return {to, stride};
}

// A tile of an operand, broadcast to `columns`.
Matrix readOperand(const Operand& operand, const ResultPlane& plane, int64_t first, int64_t count, int64_t columns,
                   float* buffer) {
  const View& view = operand.view;
  const int64_t width = padded(columns), distinct = view.rows > 1 ? count : 1;
  if (!view.present()) {
    std::fill_n(buffer, width, operand.number);
  } else if (view.columns == columns) {
    const Matrix rows = wholeVectors(nullptr, plane.rows(view, first, distinct), buffer);
    return {rows.data, distinct > 1 ? rows.stride : 0};
  } else {
    readRows(plane.rows(view, first, distinct), buffer, width);
    for (float* row = buffer; row < buffer + distinct * width; row += width) std::fill_n(row + 1, width - 1, row[0]);
  }
  return {buffer, distinct > 1 ? width : 0};
}

// Calls `body` with the operation, as a function of two vectors and the lane that is on the diagonal.
template <typename Body>
void withOperation(Elementwise operation, const Body& body) {
  switch (operation) {
    case Elementwise::kAdd:
      return body([](Vec a, Vec b, float) { return a + b; });
    case Elementwise::kSubtract:
      return body([](Vec a, Vec b, float) { return a - b; });
    case Elementwise::kMultiply:
      return body([](Vec a, Vec b, float) { return a * b; });
    case Elementwise::kDivide:
      return body([](Vec a, Vec b, float) { return a / b; });
    case Elementwise::kMax:
      return body([](Vec a, Vec b, float) { return max(a, b); });
    case Elementwise::kMin:
      return body([](Vec a, Vec b, float) { return min(a, b); });
    case Elementwise::kExpOfSum:
      return body([](Vec a, Vec b, float) {
        // The vector exponential takes no positive argument.
        for (int lane = 0; lane < kLanes; ++lane) a[lane] = std::exp(a[lane] + b[lane]);
        return a;
      });
    case Elementwise::kDiagonal:
      return body([](Vec a, Vec b, float lane) { return laneNumbers() == lane ? a : b; });
  }
}

}  // namespace

Matrix wholeVectors(const float* origin, const Rows& rows, float* buffer) {
  const int64_t width = padded(rows.columns);
  const Matrix x = asFloats(rows, rows.data == buffer || (rows.columns == width && rows.stride == width), buffer);
  if (!origin) return x;
  for (int64_t r = 0; r < rows.count; ++r) {
    for (int64_t c = 0; c < width; c += kLanes) {
      store(buffer + r * width + c, load(x.data + r * x.stride + c) - load(origin + c));
    }
  }
  return {buffer, width};
}

const float* readOrigin(const View& origin, const ResultPlane& plane, Workspace& space) {
  return origin.present() ? readRows(plane.rows(origin), space.take(padded(origin.columns)), 0).data : nullptr;
}

void CpuAlgebra::matrixProduct(const MatrixProduct& p, const View& result) {
  const int64_t depth = p.a.columns, width = padded(result.columns);
  const auto task = [&](const ResultPlane& plane, int64_t begin, int64_t end, Workspace& space) {
    float *right = space.take(depth * width), *left = space.take(kTile * padded(depth));
    float* tile = space.take(kTile * width);
    const Matrix b = p.transposed ? readTransposed(plane.rows(p.b), right) : readRows(plane.rows(p.b), right, width);
    const float* origin = readOrigin(p.origin, plane, space);
    for (int64_t first = begin; first < end; first += kTile) {
      const int64_t count = std::min(kTile, end - first);
      const Matrix a = wholeVectors(origin, plane.rows(p.a, first, count), left);
      multiply({Scalars::of(a), b, tile, width, count, depth, result.columns});
      writeRows(tile, width, plane.rows(result, first, count));
    }
  };
  forEachRowRange(newHost(), result, (kReadCost + width) * depth, task);
}

void CpuAlgebra::combine(Elementwise operation, const Operand& a, const Operand& b, const View& result,
                         const bool* skipped) {
  const int64_t width = padded(result.columns);
  const auto task = [&](const ResultPlane& plane, int64_t begin, int64_t end, Workspace& space) {
    if (skipped && skipped[plane.entry]) return;
    float *left = space.take(kTile * width), *right = space.take(kTile * width), *tile = space.take(kTile * width);
    for (int64_t first = begin; first < end; first += kTile) {
      const int64_t count = std::min(kTile, end - first);
      const Matrix x = readOperand(a, plane, first, count, result.columns, left);
      const Matrix y = readOperand(b, plane, first, count, result.columns, right);
      withOperation(operation, [=](const auto& apply) {
        for (int64_t r = 0; r < count; ++r) {
          for (int64_t c = 0; c < width; c += kLanes) {
            store(tile + r * width + c,
                  apply(load(x.data + r * x.stride + c), load(y.data + r * y.stride + c), float(first + r - c)));
          }
        }
      });
      writeRows(tile, width, plane.rows(result, first, count));
    }
  };
  forEachRowRange(newHost(), result, 2 * kReadCost * width, task);
}

void CpuAlgebra::clip(const View& least, const View& greatest, const View& x, const bool* skipped) {
  const auto task = [&](const ResultPlane& plane, int64_t begin, int64_t end, Workspace& space) {
    if (skipped && skipped[plane.entry]) return;
    const float *low = readOrigin(least, plane, space), *high = readOrigin(greatest, plane, space);
    const Rows rows = plane.rows(x, begin, end - begin);
    withFloats(rows.type, rows.data, [=](auto* data) {
      for (int64_t r = 0; r < rows.count; ++r) {
        if (r + kLookAhead < rows.count) prefetch(rows, r + kLookAhead);
        for (int64_t c = 0; c < rows.columns; c += kLanes) {
          auto* at = data + r * rows.stride + c;
          store(at, min(max(load(at, rows.columns - c), load(low + c)), load(high + c)), rows.columns - c);
        }
      }
    });
  };
  forEachRowRange(newHost(), x, kReadCost * x.columns, task);
}

}  // namespace attnpack::cpu::ISA
