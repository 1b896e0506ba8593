#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cuda {

class CudaWeights : public virtual WeightPrimitives, protected virtual OnGpu {};

}  // namespace attnpack::cuda
