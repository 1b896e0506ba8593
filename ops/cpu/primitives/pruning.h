#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/pruning.h"

namespace attnpack::cpu::ISA {

class CpuPruning : public virtual PruningPrimitives, protected virtual OnHost {
 public:
  void sumLogGates(const View& logGates, const View& sums) override;
  void findFirstKeys(const Attention& attention, const Margin& margin) override;
  void sortChannels(const Points& queries, const ChannelSorting& sorting, const View& orders) override;
  void mergeChannels(const Points& from, int64_t firstRank, const ChannelGroups& groups, Merge merge,
                     const View& to) override;
  void restoreOrder(const View& ranked, const Selection& tokens, bool keepsOthers, const View& to) override;
};

}  // namespace attnpack::cpu::ISA
