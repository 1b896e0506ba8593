// What the probes of a batch of blocks find: the keys to list, and a landmark for the rest.
#pragma once

#include "ops/cpu/primitives/near_head.h"

namespace attnpack::cpu::ISA {

// One landmark for each block.
struct RestLandmarks {
  KeyTable table;
  float logWeights[kListQueries];
};

// A set of blocks is a uint32_t, with a bit for each lane of the batch.
class Probes {
 public:
  Probes(const BlockBatch& batch, Workspace& space);

  // For each of `count` candidates, writes the blocks that choose it. `logSizes` says for how many keys each stands.
  void choose(const KeyTable& candidates, int64_t count, const float* logSizes, uint32_t* choosers,
              Workspace space) const;

  // `listers` has the blocks that list each key. The result's rows are taken from `space`.
  RestLandmarks summariseRest(const uint32_t* listers, Workspace& space) const;

 private:
  Rows meanQueries(int64_t lag, float* to) const;
  Rounding chooseRounding(Workspace space) const;
  void writeMeanKeys(float* to) const;
  uint32_t blocksBefore(int64_t key) const;

  const BlockBatch& batch_;
  const int64_t width_;
  const Rows means_;
  const Rounding rounding_;
};

}  // namespace attnpack::cpu::ISA
