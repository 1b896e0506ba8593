#pragma once

#include "ops/cpu/kernels/on_host.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cpu::ISA {

class CpuWeights : public virtual WeightPrimitives, protected virtual OnHost {};

}  // namespace attnpack::cpu::ISA
