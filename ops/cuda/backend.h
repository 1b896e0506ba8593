#pragma once

#include "ops/native/registry.h"

namespace attnpack::cuda {

// The CUDA kernels, as operators of `provider`.
Device deviceFor(const char* provider);

}  // namespace attnpack::cuda
