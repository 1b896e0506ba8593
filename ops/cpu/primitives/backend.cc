#include "ops/native/backend.h"

#include <memory>

#include "ops/cpu/primitives/algebra.h"
#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/blocks.h"
#include "ops/cpu/primitives/cache.h"
#include "ops/cpu/primitives/clusters.h"
#include "ops/cpu/primitives/near_field.h"
#include "ops/cpu/primitives/pruning.h"
#include "ops/cpu/primitives/recurrence.h"
#include "ops/cpu/primitives/tokens.h"
#include "ops/cpu/primitives/weights.h"

namespace attnpack::cpu::ISA {
namespace {

class CpuBackend final : public Backend,
                         CpuAttention,
                         public CpuCache,
                         CpuTokens,
                         CpuClusters,
                         CpuAlgebra,
                         CpuBlocks,
                         CpuNearField,
                         CpuRecurrence,
                         CpuWeights,
                         CpuPruning {
 public:
  explicit CpuBackend(const ort::KernelContext* context) : scratch_(context) { context_ = context; }

 private:
  void* allocate(int64_t bytes) override { return scratch_.allocate(static_cast<size_t>(bytes)); }

  Host scratch_;
};

}  // namespace

std::unique_ptr<Backend> makeBackend(ort::KernelContext* context) { return std::make_unique<CpuBackend>(context); }

}  // namespace attnpack::cpu::ISA
