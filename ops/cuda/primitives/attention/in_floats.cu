// Launches the attention kernel in float32.
#include "ops/cuda/primitives/attention/float_products.h"
#include "ops/cuda/primitives/attention/kernel.h"

namespace attnpack::cuda::attention {

void attendInFloats(const Gpu& gpu, const Plan& plan) {
  if (plan.tiling.rows == kFewRows) return launchAttention<FloatProducts<kFewRows, 128>>(gpu, plan);
  if (plan.a.output.columns <= 64) return launchAttention<FloatProducts<kMostRows, 64>>(gpu, plan);
  launchAttention<FloatProducts<kMostRows, 128>>(gpu, plan);
}

}  // namespace attnpack::cuda::attention
