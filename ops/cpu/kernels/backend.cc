#include "ops/native/backend.h"

#include <memory>

#include "ops/cpu/kernels/algebra.h"
#include "ops/cpu/kernels/attention.h"
#include "ops/cpu/kernels/blocks.h"
#include "ops/cpu/kernels/clusters.h"
#include "ops/cpu/kernels/pruning.h"
#include "ops/cpu/kernels/recurrence.h"
#include "ops/cpu/kernels/tokens.h"
#include "ops/cpu/kernels/weights.h"

namespace attnpack::cpu::ISA {
namespace {

class CpuBackend final : public Backend,
                         CpuAttention,
                         CpuTokens,
                         CpuClusters,
                         CpuAlgebra,
                         CpuBlocks,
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
