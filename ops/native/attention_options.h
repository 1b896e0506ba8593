// The attributes and inputs that all operators share.
#pragma once

#include "ops/native/backend.h"
#include "ops/native/node.h"

namespace attnpack {

inline constexpr size_t kSharedInputs = 5;  // Q, K, V, bias, mask

class AttentionOptions {
 public:
  explicit AttentionOptions(const Attributes& attributes);

  // Checks the inputs, allocates the output and describes exact attention over them.
  Attention bind(const Call& call, const Tensor& offset = {"offset", Type::kAny, {}}) const;

 private:
  bool isPacked(char tensor) const { return packed_.find(tensor) != std::string::npos; }

  LogitRules logits_;
  bool emptyRowsAreNan_;
  std::string packed_;
};

}  // namespace attnpack
