// The algebra primitives as expressions: each call allocates its float32 result.
#pragma once

#include <algorithm>
#include <cmath>

#include "ops/native/backend.h"

namespace attnpack {

inline View columnsOf(View view, int64_t first, int64_t count) {
  view.data = view.at(0, 0, 0, first);
  view.columns = count;
  return view;
}

// A whole scratch tensor of one row as one column, or the reverse.
inline View flipped(const View& vector) {
  return View::of(vector.data, vector.type, vector.batch, vector.heads, vector.columns, vector.rows);
}

inline Points allRows(const View& view) { return {view, {}}; }

struct Matrices {
  Backend& backend;
  int64_t batch;

  View zeros(int64_t heads, int64_t rows, int64_t columns) const {
    return backend.tensor(Type::kFloat32, batch, heads, rows, columns);
  }

  View product(const View& a, const View& b) const {
    const View result = zeros(std::max(a.heads, b.heads), a.rows, b.columns);
    backend.matrixProduct({a, b}, result);
    return result;
  }

  View combine(Elementwise operation, const Operand& a, const Operand& b) const {
    const View &x = a.view, &y = b.view;
    const View result = zeros(std::max(x.heads, y.heads), std::max(x.rows, y.rows), std::max(x.columns, y.columns));
    backend.combine(operation, a, b, result, nullptr);
    return result;
  }

  // x · I
  View diagonal(const Operand& x, int64_t heads, int64_t size) const {
    return combine(Elementwise::kDiagonal, x, zeros(heads, size, size));
  }

  View moment(const Moment& m, int64_t heads) const {
    const View& x = m.points.rows;
    const View result = zeros(heads, x.columns, m.partners.present() ? m.partners.columns : x.columns);
    backend.sumProducts(m, result);
    return result;
  }

  Summary summary(const Points& points, int64_t heads) const {
    const auto row = [&] { return zeros(heads, 1, points.rows.columns); };
    const Summary result{row(), row(), row(), zeros(heads, 1, 1)};
    backend.summarise(points, result);
    return result;
  }

  View pseudoInverse(const View& matrix, bool definite, int64_t steps) const {
    const View result = zeros(matrix.heads, matrix.rows, matrix.rows);
    backend.pseudoInverse(matrix, definite, steps, result);
    return result;
  }

  // (matrix + ridge · I)⁻¹ · right, for a positive semidefinite matrix. No eigenvalue of the sum may be more than
  // `condition` times smaller than its largest absolute row sum.
  View solve(const View& matrix, const Operand& ridge, const View& right, double condition) const {
    const View sum = combine(Elementwise::kAdd, matrix, diagonal(ridge, matrix.heads, matrix.rows));
    // A step multiplies a small eigenvalue of AZ by 13/4, and three more take one near 1 to float32's precision.
    const auto steps = static_cast<int64_t>(std::ceil(std::log(condition) / std::log(3.25))) + 3;
    // Large elements of the inverse cancel in the product. Solving again for the residual removes their rounding.
    const View inverse = pseudoInverse(sum, true, steps), rough = product(inverse, right);
    const View residual = combine(Elementwise::kSubtract, right, product(sum, rough));
    return combine(Elementwise::kAdd, rough, product(inverse, residual));
  }
};

}  // namespace attnpack
