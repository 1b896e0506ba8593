#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/recurrence.h"

namespace attnpack::cuda {

class CudaRecurrence : public virtual RecurrencePrimitives, protected virtual OnGpu {
 public:
  void recur(const Recurrence& recurrence) override;
};

}  // namespace attnpack::cuda
