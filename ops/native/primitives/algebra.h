// Small dense algebra.
#pragma once

#include "ops/native/primitives/tokens.h"

namespace attnpack {

class AlgebraPrimitives {
 public:
  virtual ~AlgebraPrimitives() = default;

  // Σ x xᵀ over every ⌈count / samples⌉-th point. Each head of `gram` sums the heads of `points` that share it.
  virtual void gramMatrix(const Points& points, int64_t samples, const View& gram) = 0;

  // The largest ‖x‖, with heads shared likewise. `norms` is [batch, heads, 1, 1].
  virtual void largestNorms(const Points& points, const View& norms) = 0;
};

}  // namespace attnpack
