#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/pruning.h"

namespace attnpack::cuda {

class CudaPruning : public virtual PruningPrimitives, protected virtual OnGpu {};

}  // namespace attnpack::cuda
