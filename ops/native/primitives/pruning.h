// Leaving keys or channels out of the products.
#pragma once

#include "ops/native/primitives/forgetting.h"

namespace attnpack {

class PruningPrimitives {
 public:
  virtual ~PruningPrimitives() = default;

  // Fills `sums`, as Forgetting has them, from [batch or 1, heads or 1, 1, keys].
  virtual void sumLogGates(const View& logGates, const View& sums) = 0;

  // Fills the attention's `firstKeys`. What a query may skip, later ones may too. The bias and mask have one row.
  virtual void findFirstKeys(const Attention& attention, const Margin& margin) = 0;
};

}  // namespace attnpack
