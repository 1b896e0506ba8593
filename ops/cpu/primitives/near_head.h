// What the steps of a near field share: one head, and a batch of its query blocks.
#pragma once

#include "ops/cpu/primitives/block_rows.h"
#include "ops/cpu/primitives/list_softmax.h"
#include "ops/native/primitives/near_field.h"

namespace attnpack::cpu::ISA {

inline constexpr int64_t kSummedKeys = 32;

// Up to kListQueries consecutive blocks of one head. Their probes walk the keys together, a lane each.
struct BlockBatch {
  const Attention& a;
  const NearField& near;
  int64_t entry, head;
  Run blocks;
  BlockRows queries;
  KeyTable table;  // The live keys, by rank
  const float*
      keySums;  // Row t is the sum of the first t · kSummedKeys live keys. Only for probes that weigh single keys.

  int64_t keyHead() const { return head / (a.q.heads / a.k.heads); }
  int64_t liveKeys() const { return near.keys.counts[entry]; }
  NearKeys nearKeys(int64_t lane) const { return near.nearKeys(entry, blocks.first + lane); }
};

// The numbers from `first`, as a list of up to `most` keys that ends before `end`.
inline ListedKeys consecutive(int64_t first, int64_t end, int64_t most, int32_t* rows) {
  const int64_t count = std::min(most, end - first);
  for (int64_t i = 0; i < count; ++i) rows[i] = int32_t(first + i);
  return {rows, count};
}

// sum += factor · row
inline void addRow(float* sum, const Rows& row, float factor = 1) {
  withFloats(row.type, row.data, [=](const auto* from) {
    for (int64_t c = 0; c < row.columns; c += kLanes) {
      store(sum + c, load(sum + c) + load(from + c, row.columns - c) * factor);
    }
  });
}

}  // namespace attnpack::cpu::ISA
