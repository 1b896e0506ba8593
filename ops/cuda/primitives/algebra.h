#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/algebra.h"

namespace attnpack::cuda {

class CudaAlgebra : public virtual AlgebraPrimitives, protected virtual OnGpu {
 public:
  void matrixProduct(const MatrixProduct& product, const View& result) override;
  void combine(Elementwise operation, const Operand& a, const Operand& b, const View& result,
               const bool* skipped) override;
  void sumProducts(const Moment& moment, const View& result) override;
  void summarise(const Points& points, const Summary& summary) override;
  void largestNorms(const Points& points, const View& norms) override;
  void pseudoInverse(const View& matrix, bool definite, int64_t steps, const View& inverse) override;
  void factorise(const View& gram, const View& metric, const View& directions, const View& loadings) override;
  void assignWindows(const Selection& points, const Grid& grid, const Clusters& windows) override;
};

}  // namespace attnpack::cuda
