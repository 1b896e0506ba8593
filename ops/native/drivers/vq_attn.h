// What the files of the VQAttn driver share.
#pragma once

#include "ops/native/attention_options.h"

namespace attnpack::vq {

enum Input : size_t {
  kOffset = kSharedInputs,
  kCodebook,
  kMetric,
  kLocalBias,
  kPastKeys,
  kPastValues,
  kPastCounts,
  kPastLength,
  kInputCount,
};

struct State {
  View keys, values;  // [batch, key heads, codes + 2 · block, channels]: each code's mean, then the recent tokens
  View counts;        // [batch, key heads, 1, codes]
  View length;        // [batch, 1, 1, 1]
};

// Checks the inputs against the attention that they belong to, and allocates the next state.
struct Inputs {
  View codebook, metric;  // Broadcast over the batch
  View localBias;
  State past, next;

  Inputs(const Call& call, const Attention& attention, int64_t codes, int64_t block);

  bool hasState() const { return past.length.present(); }
  // Exact attention knows nothing of these, so it cannot stand in.
  bool mustWalk() const { return hasState() || localBias.present(); }
};

// Room to label `points` points of each head with their codes.
Clusters codesFor(Backend& backend, const View& codebook, int64_t points);

// The causal form: each block of queries attends to the codes and to two blocks of keys. Writes the output of the
// entries that are not exact, and the next state.
void walkBlocks(Backend& backend, const Attention& attention, const Inputs& inputs, const Padding& padding,
                int64_t block, bool quantize);

}  // namespace attnpack::vq
