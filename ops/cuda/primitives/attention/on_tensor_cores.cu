// Launches the attention kernel on tensor cores.
#include "ops/cuda/primitives/attention/half_products.h"
#include "ops/cuda/primitives/attention/kernel.h"

namespace attnpack::cuda::attention {

void attendOnTensorCores(const Gpu& gpu, const Plan& plan) {
  if (plan.a.output.columns <= 64) return launchAttention<HalfProducts<64>>(gpu, plan);
  launchAttention<HalfProducts<128>>(gpu, plan);
}

}  // namespace attnpack::cuda::attention
