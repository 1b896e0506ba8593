// Weights that are not a softmax. Of an Attention, these read Q, K, V, the scale and the mask, which is key padding.
// A `window.right` of 0 means causality, the queries being the last positions.
#pragma once

#include <cmath>

#include "ops/native/primitives/attention.h"

namespace attnpack {

HOST_DEVICE inline bool isLiveKey(const Attention& a, int64_t entry, int64_t key) {
  return !a.logits.mask.present() || *a.logits.mask.at<uint8_t>(entry, 0, 0, key);
}

// A query sees the keys before this one. It is negative for some queries, if they outnumber the keys.
HOST_DEVICE inline int64_t keyLimit(const Attention& a, int64_t query) {
  return a.window.right == 0 ? query + 1 + a.k.rows - a.q.rows : a.k.rows;
}

// Column 0 of a tag is its token's place. A pair is kept if its places are at most `reach` apart, one of them is below
// `globals`, or the other columns have a positive product.
struct PairTest {
  View queries, keys;  // float32, with the rows of Q and K. Every pair is kept if they are absent.
  float reach = 0, globals = 0;
};

// Key j weighs [(α − 1) z_j − τ]₊^(1/(α − 1)), with the τ that makes a row sum to 1.
struct Entmax {
  float alpha;

  HOST_DEVICE float exponent() const { return 1 / (alpha - 1); }

  // τ is measured from the row's top, so it starts at −1. Newton's method then closes in from below on the p-norm of
  // the excess over τ, which is convex and nearly straight. Takes the sums of excess^p and excess^(p − 1).
  HOST_DEVICE float step(float mass, float slope) const { return (mass - powf(mass, 2 - alpha)) / slope; }
  HOST_DEVICE static bool isSettled(float tau, float lastStep) { return !(lastStep > 1e-6f * -tau); }
  static constexpr int kMostSteps = 50;
};

// Each channel of Q and K is the code of one hash. A hash's table has a row for each bucket.
struct HashTables {
  int64_t buckets;
  int64_t heads;    // Those of K and V, or of Q if the two differ
  View past, next;  // float32 [batch, heads, hashes · buckets, value channels]; both may be absent

  // −1 for a code that names none.
  HOST_DEVICE int32_t bucketOf(float code) const {
    return code >= 0 && code < float(buckets) && float(int32_t(code)) == code ? int32_t(code) : -1;
  }
};

class WeightPrimitives {
 public:
  virtual ~WeightPrimitives() = default;

  // The output is not empty, for these two.
  virtual void attendEntmax(const Attention& attention, const PairTest& test, Entmax entmax) = 0;
  // The weights are the positive scores as they are. `squares` is float32 [batch, heads, queries, 1].
  virtual void attendRelu(const Attention& attention, const PairTest& test, const View& squares) = 0;

  // Each query gets the sum, over all hashes, of the values in its bucket. Values are added in the order of the keys.
  virtual void sumBuckets(const Attention& attention, const HashTables& tables) = 0;
};

}  // namespace attnpack
