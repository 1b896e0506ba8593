// What a near field prepares once for each key head.
#pragma once

#include "ops/cpu/primitives/near_head.h"

namespace attnpack::cpu::ISA {

class PreparedKeys {
 public:
  PreparedKeys(Host& host, const Attention& attention, const NearField& near);

  KeyTable tableOf(int64_t entry, int64_t keyHead) const;
  // As in BlockBatch.
  float* sumsOf(int64_t entry, int64_t keyHead) const;

 private:
  void prepareTile(const KeyTable& table, int64_t first, int64_t end, float* sums) const;

  const Attention& a_;
  const NearField& near_;
  const int64_t tiles_, width_;
  RoundedRows* rounded_ = nullptr;
  float* sums_ = nullptr;
};

}  // namespace attnpack::cpu::ISA
