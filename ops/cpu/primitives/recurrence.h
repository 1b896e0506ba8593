#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/recurrence.h"

namespace attnpack::cpu::ISA {

class CpuRecurrence : public virtual RecurrencePrimitives, protected virtual OnHost {
 public:
  void recur(const Recurrence& recurrence) override;
};

}  // namespace attnpack::cpu::ISA
