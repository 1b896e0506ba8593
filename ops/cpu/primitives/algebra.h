#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/cpu/primitives/tiles.h"
#include "ops/native/primitives/algebra.h"

namespace attnpack::cpu::ISA {

class CpuAlgebra : public virtual AlgebraPrimitives, protected virtual OnHost {
 public:
  void matrixProduct(const MatrixProduct& product, const View& result) override;
  void combine(Elementwise operation, const Operand& a, const Operand& b, const View& result,
               const bool* skipped) override;
  void clip(const View& least, const View& greatest, const View& x, const bool* skipped) override;
  void sumProducts(const Moment& moment, const View& result) override;
  void summarise(const Points& points, const Summary& summary) override;
  void largestNorms(const Points& points, const View& norms) override;
  void pseudoInverse(const View& matrix, bool definite, int64_t steps, const View& inverse) override;
  void factorise(const View& gram, const View& metric, const View& directions, const View& loadings) override;
  void assignWindows(const Selection& points, const Grid& grid, const Clusters& windows) override;
};

// One head of one entry of a result.
struct ResultPlane {
  int64_t entry, head, heads;

  static ResultPlane of(const View& result, int64_t index) {
    return {index / result.heads, index % result.heads, result.heads};
  }

  // What this head reads of a view that has as many heads or fewer.
  int64_t headOf(const View& view) const { return head / (heads / view.heads); }
  Rows rows(const View& view, int64_t first, int64_t count) const {
    return Rows::of(view, entry, headOf(view), first, count);
  }
  Rows rows(const View& view) const { return rows(view, 0, view.rows); }
};

// The rows as whole vectors of float32, less `origin` unless it is null. They are copied to `buffer` if they must be.
Matrix wholeVectors(const float* origin, const Rows& rows, float* buffer);

// This head's row of `origin`, padded, or null if it is absent.
const float* readOrigin(const View& origin, const ResultPlane& plane, Workspace& space);

}  // namespace attnpack::cpu::ISA
