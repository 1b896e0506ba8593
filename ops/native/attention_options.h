// The attributes and inputs that all operators share.
#pragma once

#include "ops/native/backend.h"
#include "ops/native/node.h"

namespace attnpack {

inline constexpr size_t kSharedInputs = 5;    // Q, K, V, bias, mask
inline constexpr size_t kUnbiasedInputs = 4;  // Q, K, V, mask

class AttentionOptions {
 public:
  explicit AttentionOptions(const Attributes& attributes);

  // Checks the inputs, allocates the output and describes exact attention over them.
  Attention bind(const Call& call, const Tensor& offset = {}) const;

  // The same for an operator that has no bias input, and as its mask only key padding.
  Attention bindUnbiased(const Call& call) const;

 private:
  Attention bindWith(const Call& call, const Tensor& bias, const Tensor& mask, const Tensor& offset) const;
  bool isPacked(char tensor) const { return packed_.find(tensor) != std::string::npos; }

  LogitRules logits_;
  bool emptyRowsAreNan_;
  std::string packed_;
};

}  // namespace attnpack
