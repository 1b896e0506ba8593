// Attention itself.
#pragma once

#include "ops/native/view.h"

namespace attnpack {

// A tile whose logits are all lowered by more than this waits for the others. It decides only the order of the work.
inline constexpr float kDeferBelow = -100;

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

// The live tokens of each head, cut into blocks of `size`. Only the last block may be shorter.
struct Blocks {
  View order;                       // int64 [batch, heads or 1, 1, tokens], live ones first; 0, 1, 2… if absent
  const int64_t* counts = nullptr;  // [batch]: the live tokens
  int64_t size = 1;

  HOST_DEVICE int64_t blocksOf(int64_t entry) const { return ceilDiv(counts[entry], size); }
};

// The blocks of keys that each block of queries sees. Landmark m stands in for key block m where that is not listed.
// Bias and mask do not apply, and a window means causality: no query sees a later key, and query block n sees only the
// landmarks before n. A query that is not live lists block 0, and under causality sees no landmarks. A query that sees
// nothing gets zeros.
struct BlockLists {
  Blocks queries, keys;
  int32_t* indices = nullptr;  // [batch, heads, rows, capacity], ascending
  int32_t* lengths = nullptr;  // [batch, heads, rows]
  int64_t heads = 0, rows = 0, capacity = 0;
  // If present, the outputs of query block n become gains[n] · output + shifts[n].
  View gains = {}, shifts = {};  // float32 [batch, heads, rows, 1 and value channels]

  HOST_DEVICE bool present() const { return indices; }
  HOST_DEVICE int64_t rowOf(int64_t entry, int64_t head, int64_t block) const {
    return (entry * heads + head) * rows + block;
  }
};

// A memory that fades. Only for causal attention without landmarks or lists. Either member may be absent.
struct Forgetting {
  // float32 [batch, heads, keys, 2]: a running sum c for each key, as a high and a low part, since one float cannot
  // resolve it. The bias of key j for the query at position p, clamped to the keys, gains c[p] − c[j].
  View sums;
  // int64 [batch, heads, 1, queries]: the keys before this one may be skipped. A backend may round it down to a tile.
  View firstKeys;
};

// One softmax over keys and landmarks together.
struct Attention {
  View q, k, v, output;
  LogitRules logits;
  bool emptyRowsAreNan = false;
  bool permitsInt8 = false;  // A backend may round the factors of both products to 8 bits.
  Window window;
  Forgetting forgetting;
  const bool* seesKeys = nullptr;  // [batch]; every entry does if null
  Landmarks landmarks;
  BlockLists lists;  // If present, what the entries see that `seesKeys` leaves out
  // If present, gets the logarithm of each row's denominator: float32 [batch, heads, queries, 1]. Not with `lists`.
  View logSums;
};

class AttentionPrimitives {
 public:
  virtual ~AttentionPrimitives() = default;

  virtual void attend(const Attention& attention) = 0;
};

}  // namespace attnpack
