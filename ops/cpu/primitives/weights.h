#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cpu::ISA {

class CpuWeights : public virtual WeightPrimitives, protected virtual OnHost {
 public:
  void attendEntmax(const Attention& attention, const PairTest& test, Entmax entmax) override;
  void attendRelu(const Attention& attention, const PairTest& test, const View& squares) override;
  void sumBuckets(const Attention& attention, const HashTables& tables) override;
};

}  // namespace attnpack::cpu::ISA
