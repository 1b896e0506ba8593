// Choosing and moving tokens.
#pragma once

#include "ops/native/primitives/attention.h"

namespace attnpack {

// A key whose logits are lowered by this much or more is padding.
inline constexpr float kPaddingPenalty = -1000;

// Some of each batch entry's tokens.
struct Selection {
  int64_t* positions = nullptr;  // [batch, capacity], ascending; 0, 1, 2… if null
  int64_t* counts = nullptr;     // [batch]
  int64_t capacity = 0;

  HOST_DEVICE int64_t position(int64_t entry, int64_t rank) const {
    return positions ? positions[entry * capacity + rank] : rank;
  }
};

// The selected rows of a tensor.
struct Points {
  View rows;
  Selection selection;
};

struct Padding {
  bool* exact;  // [batch]: the entry needs exact attention
  // The live tokens. An exact entry has none, so the primitives that approximate pass over it. `positions` goes on
  // with the other tokens, ascending, so it is always a permutation.
  Selection keys, queries;
};

class TokenPrimitives {
 public:
  virtual ~TokenPrimitives() = default;

  // Finds the live keys from a bias and mask of one row and head. An entry is exact if it has a key that is neither
  // live nor padding, at most `exactUpTo` live keys, or an offset other than keys − queries. Queries without
  // `positions` are all live. With `positions` apart from the keys', they are the last tokens, and live as those are.
  virtual void findPadding(const Attention& attention, int64_t exactUpTo, const Padding& padding) = 0;

  // to[b, h, r] = from[b, h, order[b, h, 0, r]], converting between float types. `order` is int64. The heads of `from`
  // and `order` are shared among those of `to`. A negative index gives a row of zeros.
  virtual void gatherRows(const View& from, const View& order, const View& to) = 0;

  // to[b, h, order[b, h, 0, r]] = from[b, h, r], likewise. A row with a negative index is left out.
  virtual void scatterRows(const View& from, const View& order, const View& to) = 0;
};

}  // namespace attnpack
