// State that is carried from token to token.
#pragma once

#include "ops/native/primitives/attention.h"

namespace attnpack {

class RecurrencePrimitives {
 public:
  virtual ~RecurrencePrimitives() = default;
};

}  // namespace attnpack
