#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/tokens.h"

namespace attnpack::cuda {

class CudaTokens : public virtual TokenPrimitives, protected virtual OnGpu {
 public:
  void findPadding(const Attention& attention, int64_t exactUpTo, const Padding& padding) override;
  void gatherRows(const View& from, const View& order, const View& to) override;
  void scatterRows(const View& from, const View& order, const View& to) override;
};

}  // namespace attnpack::cuda
