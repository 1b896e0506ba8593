#pragma once

#include "ops/native/attention_options.h"

namespace attnpack {

// Binds the inputs of an operator that takes no bias, and as its mask only key padding.
inline Attention bindWithPadding(const AttentionOptions& options, const Call& call, bool causal) {
  Attention a = options.bind(call);
  if (a.logits.bias.present()) reject("input bias", "absent", "given");
  const View& mask = a.logits.mask;
  if (mask.heads > 1 || mask.rows > 1) {
    reject("the shape of mask", "[batch, 1, 1, keys]", describe({mask.batch, mask.heads, mask.rows, mask.columns}));
  }
  if (causal) a.window.right = 0;
  return a;
}

}  // namespace attnpack
