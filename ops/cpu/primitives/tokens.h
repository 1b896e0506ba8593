#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/tokens.h"

namespace attnpack::cpu::ISA {

class CpuTokens : public virtual TokenPrimitives, protected virtual OnHost {
 public:
  void findPadding(const Attention& attention, int64_t exactUpTo, const Padding& padding) override;
  void gatherRows(const View& from, const View& order, const View& to) override;
  void scatterRows(const View& from, const View& order, const View& to) override;
};

}  // namespace attnpack::cpu::ISA
