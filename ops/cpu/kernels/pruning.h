#pragma once

#include "ops/cpu/kernels/on_host.h"
#include "ops/native/primitives/pruning.h"

namespace attnpack::cpu::ISA {

class CpuPruning : public virtual PruningPrimitives, protected virtual OnHost {
 public:
  void sumLogGates(const View& logGates, const View& sums) override;
  void findFirstKeys(const Attention& attention, const Margin& margin) override;
};

}  // namespace attnpack::cpu::ISA
