#pragma once

#include "ops/cpu/kernels/on_host.h"
#include "ops/native/primitives/pruning.h"

namespace attnpack::cpu::ISA {

class CpuPruning : public virtual PruningPrimitives, protected virtual OnHost {};

}  // namespace attnpack::cpu::ISA
