// Weights that are not a softmax.
#pragma once

#include "ops/native/primitives/attention.h"

namespace attnpack {

class WeightPrimitives {
 public:
  virtual ~WeightPrimitives() = default;
};

}  // namespace attnpack
