#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/near_field.h"

namespace attnpack::cpu::ISA {

class CpuNearField : public virtual NearFieldPrimitives, protected virtual OnHost {
 public:
  void attendNear(const Attention& attention, const NearField& near) override;
};

}  // namespace attnpack::cpu::ISA
