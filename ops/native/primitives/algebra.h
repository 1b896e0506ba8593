// Small dense algebra. The result's batch and heads say how much work there is: an operand with a batch of 1 is
// broadcast, and one with fewer heads shares them. Operands may be float16 unless they are called matrices.
#pragma once

#include "ops/native/primitives/clusters.h"

namespace attnpack {

// Of `pseudoInverse` and `factorise`.
inline constexpr float kLeastNormProduct = 1e-12f;
inline constexpr int kSquarings = 12, kSquaringsPerScaling = 3;
inline constexpr float kLeastEnergy = 1e-6f;  // Of the whole. Below it, a factor would be rounding error.

// (a − origin) · b, or with `transposed`, (a − origin) · bᵀ. `a` may be long; `b` is a small matrix.
struct MatrixProduct {
  View a, b;
  bool transposed = false;
  View origin = {};  // One row; zero if absent
};

// Σ (x − origin) yᵀ over every ⌈count / samples⌉-th point x. y is the row of `partners` at the position of x, or if
// they are absent, x − origin again.
struct Moment {
  Points points;
  View partners = {};
  View origin = {};
  int64_t samples = std::numeric_limits<int64_t>::max();
};

// Of each column, as [batch, heads, 1, columns]. Without points, all are zero.
struct Summary {
  View mean, least, greatest;
  View variance;  // Summed over the columns: [batch, heads, 1, 1]
};

// A view, which also broadcasts along rows and columns, or a number.
struct Operand {
  Operand(const View& view) : view(view) {}
  Operand(float number) : number(number) {}

  View view;
  float number = 0;
};

// kDiagonal is `a` where the row and the column are equal, and `b` elsewhere. kMax and kMin keep a NaN in `a`.
enum class Elementwise { kAdd, kSubtract, kMultiply, kDivide, kMax, kMin, kExpOfSum, kDiagonal };

// Points laid out in rank order on a grid, which is cut into `down` × `across` windows.
struct Grid {
  int64_t width;  // At most the count n of points is used; 0 means ⌈√n⌉.
  int64_t down, across;
};

// A selection without `counts` is all rows, here.
class AlgebraPrimitives {
 public:
  virtual ~AlgebraPrimitives() = default;

  virtual void matrixProduct(const MatrixProduct& product, const View& result) = 0;

  // `result` may be one of the operands. Entries for which `skipped` is true are left as they are.
  virtual void combine(Elementwise operation, const Operand& a, const Operand& b, const View& result,
                       const bool* skipped) = 0;

  // kMax and then kMin in place, with one row of each. A backend may do both in one pass.
  virtual void clip(const View& least, const View& greatest, const View& x, const bool* skipped) {
    combine(Elementwise::kMax, x, least, x, skipped);
    combine(Elementwise::kMin, x, greatest, x, skipped);
  }

  // Where these three have more heads of points than of results, each result covers the heads that share it.
  virtual void sumProducts(const Moment& moment, const View& result) = 0;
  virtual void summarise(const Points& points, const Summary& summary) = 0;
  virtual void largestNorms(const Points& points, const View& norms) = 0;  // [batch, heads, 1, 1]

  void gramMatrix(const Points& points, int64_t samples, const View& gram) {
    sumProducts({points, {}, {}, samples}, gram);
  }

  // Approaches the pseudoinverse of a square matrix by `steps` of Z ← ¼ Z (13 − AZ (15 − AZ (7 − AZ))). Z starts at
  // Aᵀ / max(‖A‖₁ ‖A‖∞, 10⁻¹²), or if A is positive `definite`, at I / ‖A‖∞, from where half the steps are enough.
  virtual void pseudoInverse(const View& matrix, bool definite, int64_t steps, const View& inverse) = 0;

  // The leading factors of a matrix XᵀX, in a metric that is the identity if absent: the columns of U = X · directionsᵀ
  // are orthonormal, and X ≈ U · loadings. Rows past the rank of X are left as they are.
  // docs/operators/svd-attn.md defines the iteration.
  virtual void factorise(const View& gram, const View& metric, const View& directions, const View& loadings) = 0;

  // Labels the point at row y and column x with ⌊y · down / height⌋ · across + ⌊x · across / width⌋, and sets the
  // counts.
  virtual void assignWindows(const Selection& points, const Grid& grid, const Clusters& windows) = 0;
};

}  // namespace attnpack
