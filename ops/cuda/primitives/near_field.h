#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/near_field.h"

namespace attnpack::cuda {

class CudaNearField : public virtual NearFieldPrimitives, public virtual AttentionPrimitives, protected virtual OnGpu {
 public:
  void attendNear(const Attention& attention, const NearField& near) override;  // In ops/cuda/primitives/near
};

}  // namespace attnpack::cuda
