#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/pruning.h"

namespace attnpack::cuda {

class CudaPruning : public virtual PruningPrimitives, protected virtual OnGpu {
 public:
  void sumLogGates(const View& logGates, const View& sums) override;
  void findFirstKeys(const Attention& attention, const Margin& margin) override;
};

}  // namespace attnpack::cuda
