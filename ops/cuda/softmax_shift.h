#pragma once

#include <cuda_runtime.h>

#include "ops/native/view.h"

namespace attnpack::cuda {

// What to subtract from logits before exp. A row that has seen only −∞ must not compute ∞ − ∞.
__device__ inline float softmaxShift(float top) { return top == -kInfinity ? 0 : top; }

}  // namespace attnpack::cuda
