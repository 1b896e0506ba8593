// Leaving keys or channels out of the products.
#pragma once

#include "ops/native/primitives/attention.h"

namespace attnpack {

class PruningPrimitives {
 public:
  virtual ~PruningPrimitives() = default;
};

}  // namespace attnpack
