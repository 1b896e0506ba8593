#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/blocks.h"

namespace attnpack::cuda {

class CudaBlocks : public virtual BlockPrimitives, protected virtual OnGpu {
 public:
  void sortIntoBlocks(const View& points, const Blocks& blocks, const Pinned& pinned, const View& metric,
                      const View& order) override;
  void poolBlocks(const View& points, const Blocks& blocks, const Pooled& pooled, const View& logSizes,
                  int64_t* counts) override;
  void estimateShares(const Attention& attention, const BlockEstimate& estimate, const Pinned& pinned,
                      bool poolsKeys) override;
  void chooseBlocks(const Attention& attention, const View& shares, const BlockChoice& choice) override;
  void rectifyTail(const Attention& attention, const BlockEstimate& estimate) override;
  void correctTail(const Attention& attention, const BlockEstimate& estimate) override;
};

}  // namespace attnpack::cuda
