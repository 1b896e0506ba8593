#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/attention.h"

namespace attnpack::cuda {

class CudaAttention : public virtual AttentionPrimitives, protected virtual OnGpu {
 public:
  void attend(const Attention& attention) override;  // In ops/cuda/primitives/attention
};

}  // namespace attnpack::cuda
