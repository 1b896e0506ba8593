// Which keys are forgotten, on any device. docs/operators/forgetting-attn.md has the proof.
#pragma once

#include <algorithm>

#include "ops/native/primitives/attention.h"

namespace attnpack {

// A gate of 0 would give ∞ − ∞ in the running sums.
HOST_DEVICE inline float clampedLogGate(float logGate) { return std::clamp(logGate, -1000.f, 0.f); }

HOST_DEVICE inline void storeParts(double sum, float* parts) {
  parts[0] = static_cast<float>(sum);
  parts[1] = static_cast<float>(sum - parts[0]);
}

// A key's logit for a score of 0, less its running sum. A NaN must reach the output, so it stops all skipping.
HOST_DEVICE inline float levelOf(const LogitRules& rules, float bias, bool allowed, float sum) {
  const float level = (allowed ? bias : (rules.maskMode == MaskMode::kOverride ? 0 : bias) + rules.maskValue) - sum;
  if (level != level) return kInfinity;
  return level;
}

// A key may be skipped if its level is 2 · (a bound on the scores) + `logOdds` below that of another that is seen.
struct Margin {
  View queryNorms, keyNorms;  // [batch, their heads, 1, 1], the largest. If present, they tighten `scoreBound`.
  float scoreBound;
  float logOdds;  // ln(keys / ε)
};

// Finds the first keys of one head from its `peaks`: the highest level up to each key.
class KeySearch {
 public:
  HOST_DEVICE KeySearch(const Attention& a, const Margin& margin, int64_t entry, int64_t head, const float* peaks)
      : peaks_(peaks), last_(a.k.rows - 1) {
    const View &offset = a.window.offset, &sums = a.forgetting.sums;
    offset_ = offset.present() ? std::min(*offset.at<int64_t>(entry, 0), last_) : a.k.rows - a.q.rows;
    float bound = margin.scoreBound;
    if (margin.keyNorms.present()) {
      const float keyNorm = *margin.keyNorms.at<float>(entry, head / (a.q.heads / a.k.heads));
      const float product = a.logits.scale * *margin.queryNorms.at<float>(entry, head) * keyNorm;
      bound = std::min(std::max(product, -product), bound);
    }
    gap_ = 2 * bound + margin.logOdds - (sums.present() ? kRounding * *sums.at<float>(entry, head, last_) : 0);
  }

  HOST_DEVICE int64_t firstKeyOf(int64_t query) const {
    int64_t first = 0, end = std::clamp<int64_t>(offset_ + query, 0, last_);
    const float peak = peaks_[end], least = peak - gap_ - kRounding * std::max(peak, -peak);
    while (first < end) {
      const int64_t middle = (first + end) / 2;
      if (peaks_[middle] < least) {
        first = middle + 1;
      } else {
        end = middle;
      }
    }
    return first;
  }

 private:
  // Levels and logits are rounded to float32, which can close a gap between large ones.
  static constexpr float kRounding = 1e-6f;

  const float* peaks_;
  int64_t last_, offset_;
  float gap_;
};

}  // namespace attnpack
