// Attention itself.
#pragma once

#include "ops/native/view.h"

namespace attnpack {

// Whether the mask value is added to the score, replaces it, or replaces the bias too.
enum class MaskMode { kAdd, kReplace, kOverride };

// How a logit is made from q·k. See docs/operators.md.
struct LogitRules {
  float scale = 1;
  float softcap = 0;
  float maskValue = -kInfinity;
  MaskMode maskMode = MaskMode::kAdd;
  View bias, mask;
};

// Query i may see the keys from i + offset − left to i + offset + right. A negative width is no limit.
struct Window {
  int64_t left = -1, right = -1;
  View offset;  // [batch, 1, 1, 1]; keys − queries if absent
};

// Keys that each stand for several. Bias, mask and window do not apply to them.
struct Landmarks {
  View keys, values;                // [batch, key heads, capacity, channels]
  View logWeights;                  // [batch, key heads, 1, capacity], added to the logits
  const int64_t* counts = nullptr;  // [batch, key heads]: the rows in use
};

// One softmax over keys and landmarks together.
struct Attention {
  View q, k, v, output;
  LogitRules logits;
  bool emptyRowsAreNan = false;
  Window window;
  const bool* seesKeys = nullptr;  // [batch]; every entry does if null
  Landmarks landmarks;
  View logSums;  // If present, gets the logarithm of each row's denominator: float32 [batch, heads, queries, 1]
};

class AttentionPrimitives {
 public:
  virtual ~AttentionPrimitives() = default;

  virtual void attend(const Attention& attention) = 0;
};

}  // namespace attnpack
