#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/blocks.h"

namespace attnpack::cuda {

class CudaBlocks : public virtual BlockPrimitives, protected virtual OnGpu {
 public:
  void sortIntoBlocks(const View&, const Blocks&, const Pinned&, const View&, const View&) override {
    unwritten("sortIntoBlocks");
  }
  void poolBlocks(const View&, const Blocks&, const Pooled&, const View&, int64_t*) override {
    unwritten("poolBlocks");
  }
  void estimateShares(const Attention&, const BlockEstimate&, const Pinned&, bool) override {
    unwritten("estimateShares");
  }
  void chooseBlocks(const Attention&, const View&, const BlockChoice&) override { unwritten("chooseBlocks"); }
  void rectifyTail(const Attention&, const BlockEstimate&) override { unwritten("rectifyTail"); }
  void correctTail(const Attention&, const BlockEstimate&) override { unwritten("correctTail"); }
};

}  // namespace attnpack::cuda
