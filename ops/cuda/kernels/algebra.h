#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/algebra.h"

namespace attnpack::cuda {

class CudaAlgebra : public virtual AlgebraPrimitives, protected virtual OnGpu {
 public:
  void matrixProduct(const MatrixProduct&, const View&) override { unwritten("matrixProduct"); }
  void combine(Elementwise, const Operand&, const Operand&, const View&, const bool*) override { unwritten("combine"); }
  void sumProducts(const Moment&, const View&) override { unwritten("sumProducts"); }
  void summarise(const Points&, const Summary&) override { unwritten("summarise"); }
  void largestNorms(const Points&, const View&) override { unwritten("largestNorms"); }
  void pseudoInverse(const View&, bool, int64_t, const View&) override { unwritten("pseudoInverse"); }
  void factorise(const View&, const View&, const View&, const View&) override { unwritten("factorise"); }
  void assignWindows(const Selection&, const Grid&, const Clusters&) override { unwritten("assignWindows"); }
};

}  // namespace attnpack::cuda
