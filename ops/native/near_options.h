// The near field of the operators whose landmarks are groups of keys.
#pragma once

#include "ops/native/approximation.h"

namespace attnpack {

struct NearOptions {
  int64_t window = 0, sink = 0;
  float threshold = 0;
  bool permitsInt8 = false;

  static NearOptions windowOf(const Attributes& attributes);
  static NearOptions of(const Attributes& attributes);

  bool any() const { return window > 0 || sink > 0 || threshold > 0; }

  // For a call whose shapes rule out approximating.
  void attendExactly(Backend& backend, Attention attention) const {
    attention.permitsInt8 = any() && permitsInt8;
    backend.attend(attention);
  }

  // Attention to the groups, whose `labels` say which keys they hold, and to the near field if there is one.
  void attend(Backend& backend, Attention attention, const Padding& padding, const Landmarks& groups,
              const View& labels) const;
};

}  // namespace attnpack
