#pragma once

#include "ops/cpu/kernels/on_host.h"
#include "ops/native/primitives/blocks.h"

namespace attnpack::cpu::ISA {

class CpuBlocks : public virtual BlockPrimitives, protected virtual OnHost {
 public:
};

}  // namespace attnpack::cpu::ISA
