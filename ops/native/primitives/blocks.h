// Arranging tokens in blocks, and choosing among them.
#pragma once

#include "ops/native/primitives/tokens.h"

namespace attnpack {

class BlockPrimitives {
 public:
  virtual ~BlockPrimitives() = default;
};

}  // namespace attnpack
