#pragma once

#include "ops/cpu/host.h"

namespace attnpack::cpu::ISA {

// The base of each group of primitives.
class OnHost {
 protected:
  // Each primitive gets its own, so that its temporary memory goes when it returns.
  Host newHost() const { return Host(context_); }

  const ort::KernelContext* context_ = nullptr;
};

}  // namespace attnpack::cpu::ISA
