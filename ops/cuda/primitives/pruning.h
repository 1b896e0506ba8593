#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/pruning.h"

namespace attnpack::cuda {

class CudaPruning : public virtual PruningPrimitives, protected virtual OnGpu {
 public:
  void sumLogGates(const View& logGates, const View& sums) override;
  void findFirstKeys(const Attention& attention, const Margin& margin) override;
  void sortChannels(const Points& queries, const ChannelSorting& sorting, const View& orders) override;
  void mergeChannels(const Points& from, int64_t firstRank, const ChannelGroups& groups, Merge merge,
                     const View& to) override;
  void restoreOrder(const View& ranked, const Selection& tokens, bool keepsOthers, const View& to) override;
};

}  // namespace attnpack::cuda
