// State that is carried from token to token.
#pragma once

#include "ops/native/view.h"

namespace attnpack {

// Each head has a matrix S of key channels × value channels. A step makes it diag(λ) · S · diag(γ) + k vᵀ, and then
// puts out Sᵀq. Queries and keys line up at their ends, so some steps may lack one or the other.
struct Recurrence {
  View q, k, v, output;
  View mask;                        // [batch, 1, 1, keys]. A false key leaves S as it is.
  View keyLogDecay, valueLogDecay;  // log λ and log γ, which broadcast like k and v; 0 if absent
  View past, present;               // float32 [batch, heads, channels, value channels]; either may be absent
  bool reverse = false;

  HOST_DEVICE int64_t steps() const { return q.rows > k.rows ? q.rows : k.rows; }

  // The row that a step takes, or a negative number if it has none.
  HOST_DEVICE int64_t queryAt(int64_t step) const { return rowAt(step, q.rows); }
  HOST_DEVICE int64_t keyAt(int64_t entry, int64_t step) const {
    const int64_t key = rowAt(step, k.rows);
    return key >= 0 && mask.present() && !*mask.at<uint8_t>(entry, 0, 0, key) ? -1 : key;
  }

 private:
  HOST_DEVICE int64_t rowAt(int64_t step, int64_t rows) const {
    return step >= steps() ? -1 : reverse ? rows - 1 - step : step - (steps() - rows);
  }
};

class RecurrencePrimitives {
 public:
  virtual ~RecurrencePrimitives() = default;

  // There is at least one batch entry, head, channel and value channel.
  virtual void recur(const Recurrence& recurrence) = 0;
};

}  // namespace attnpack
