#pragma once

#include "ops/cpu/kernels/on_host.h"
#include "ops/native/primitives/algebra.h"

namespace attnpack::cpu::ISA {

class CpuAlgebra : public virtual AlgebraPrimitives, protected virtual OnHost {
 public:
  void gramMatrix(const Points& points, int64_t samples, const View& gram) override;
  void largestNorms(const Points& points, const View& norms) override;
};

}  // namespace attnpack::cpu::ISA
