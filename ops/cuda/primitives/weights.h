#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cuda {

class CudaWeights : public virtual WeightPrimitives, protected virtual OnGpu {
 public:
  void attendEntmax(const Attention& attention, const PairTest& test, Entmax entmax) override;
  void attendRelu(const Attention& attention, const PairTest& test, const View& squares) override;
  void sumBuckets(const Attention& attention, const HashTables& tables) override;
};

}  // namespace attnpack::cuda
