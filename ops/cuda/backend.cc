#include "ops/cuda/backend.h"

#include "ops/cuda/primitives/algebra.h"
#include "ops/cuda/primitives/attention.h"
#include "ops/cuda/primitives/blocks.h"
#include "ops/cuda/primitives/clusters.h"
#include "ops/cuda/primitives/near_field.h"
#include "ops/cuda/primitives/pruning.h"
#include "ops/cuda/primitives/recurrence.h"
#include "ops/cuda/primitives/tokens.h"
#include "ops/cuda/primitives/weights.h"

namespace attnpack::cuda {
namespace {

class CudaBackend final : public Backend,
                          CudaAttention,
                          CudaTokens,
                          CudaClusters,
                          CudaAlgebra,
                          CudaBlocks,
                          CudaNearField,
                          CudaRecurrence,
                          CudaWeights,
                          CudaPruning {
 public:
  explicit CudaBackend(const ort::KernelContext* context) : scratch_(context) { context_ = context; }

 private:
  void* allocate(int64_t bytes) override { return scratch_.zeroed<char>(bytes); }

  Gpu scratch_;
};

std::unique_ptr<Backend> makeBackend(ort::KernelContext* context) { return std::make_unique<CudaBackend>(context); }

}  // namespace

Device deviceFor(const char* provider) {
  return {provider, []() -> BackendFactory { return makeBackend; }, ort::kScratchApiVersion};
}

}  // namespace attnpack::cuda
