// Groups of keys as landmarks beside a near field.
#pragma once

#include "ops/cpu/primitives/near_head.h"

namespace attnpack::cpu::ISA {

// A group of which a block lists some keys stands only for the others. So the table has two rows for each group: the
// whole group, and `count()` rows later what the current block leaves of it.
class NearGroups {
 public:
  NearGroups(const BlockBatch& batch, Workspace& space);
  NearGroups(const NearGroups&) = delete;

  const KeyTable& table() const { return table_; }
  int64_t count() const { return count_; }
  const float* logSizes() const { return logSizes_; }
  int64_t groupOf(int64_t key) const { return labels_[key]; }

  // The groups without the keys that a block lists. `choosers` has the blocks for which each group is open.
  ListedKeys remainder(const ListedKeys& listed, const uint32_t* choosers, int64_t lane);

 private:
  float* valueAt(int64_t row) const { return static_cast<float*>(table_.value(row).data); }
  void round(int64_t row);

  const BlockBatch& batch_;
  const int64_t count_;
  const int64_t* const labels_;
  const float* const logSizes_;
  int32_t *const sizes_, *const taken_, *const rows_;
  float* const logWeights_;
  RoundedRows rounded_{};
  KeyTable table_;
};

}  // namespace attnpack::cpu::ISA
